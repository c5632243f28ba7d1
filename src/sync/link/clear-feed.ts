/** Carries one table's clears out on one node, by writing zeros with a millisecond to live. */
import type { Cursor } from "../../table/change-log.js";
import type { KeySlice } from "../../table/key-index.js";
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
        clears.index.readKey(record, outgoing);
        this.clear(outgoing, nowMs, clears.mayBeHeld(record));
      }
    }
    return count;
  }

  close(): void {
    this.clears.changes.close(this.cursor);
  }

  clear({ keyBytes, keyStart, keyLength }: KeySlice, nowMs: number, mayBeHeld = true): void {
    const { table } = this;
    const { node, eraser } = this.wire;
    outgoing.keyBytes = keyBytes;
    outgoing.keyStart = keyStart;
    outgoing.keyLength = keyLength;
    table.index.select(outgoing);
    // The key may be in use again since. A shared entry then overwrites the old one by itself.
    const row = table.index.find();
    const part = table.kind === "summed" && row !== NONE ? table.parts.find(row, node.id) : NONE;
    const isCleared = table.kind === "summed" && eraser.hasCountedSince(table, part);
    this.peerTables.forEach(({ role }, at) => {
      if (role === "local" ? isCleared : role === "shared" && row !== NONE) return;
      // On 2.6 and 3.0, zeros would make an entry that `in_table` finds.
      if (mayBeHeld) this.senders[at].sendZeros(outgoing);
    });
    for (const { role, binding } of this.peerTables) {
      if (row !== NONE && !(role === "local" && isCleared)) binding.resend(row, nowMs);
    }
  }
}
