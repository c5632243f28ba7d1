/** Carries one table's clears out on one node, by writing zeros with a millisecond to live. */
import type { Cursor } from "../../table/change-log.js";
import { NONE } from "../../table/rows.js";
import type { PeerTable } from "./peer-tables.js";
import type { Wire } from "./binding.js";
import type { Table } from "../store/catalog.js";
import type { Clears } from "../store/clears.js";
import { outgoing, type Sender } from "./outbox.js";

export class ClearFeed {
  private readonly cursor: Cursor;
  private readonly senders: Sender[];

  /** `peerTables` are the node's tables for `table`, the local one first. */
  constructor(
    private readonly table: Table,
    readonly clears: Clears,
    private readonly peerTables: readonly PeerTable[],
    private readonly wire: Wire,
  ) {
    this.cursor = clears.changes.openAtStart();
    this.senders = peerTables.map(({ inbox }) => wire.senderFor(inbox.definition));
  }

  get isCaughtUp(): boolean {
    return this.clears.changes.isCaughtUp(this.cursor);
  }

  /** Returns how many records it looked at. */
  send(budget: number, nowMs: number): number {
    const { clears } = this;
    let count = 0;
    for (; count < budget; count++) {
      const record = clears.changes.read(this.cursor);
      if (record === NONE) break;
      if (
        clears.stampOf(record) > this.wire.node.positions.cleared &&
        clears.endOf(record) > nowMs
      ) {
        this.clear(record, nowMs);
      }
    }
    return count;
  }

  close(): void {
    this.clears.changes.close(this.cursor);
  }

  private clear(record: number, nowMs: number): void {
    const { table } = this;
    this.clears.index.readKey(record, outgoing);
    table.index.select(outgoing);
    // The key may be in use again since. A shared entry then overwrites the old one by itself.
    const row = table.index.find();
    if (row === NONE || table.kind === "summed") {
      outgoing.ttlMs = 1;
      outgoing.values.fill(0);
      outgoing.serverKey = "";
      for (const sender of this.senders) sender.send();
    }
    if (row !== NONE) for (const { binding } of this.peerTables) binding.resend(row, nowMs);
  }
}
