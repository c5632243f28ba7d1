/**
 * Numbers the updates sent over one connection. All tables share one sequence: the node applies
 * updates in order, so an acknowledgement for any table vouches for everything sent before.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import { Entry, UNTIMED } from "../../protocol/entry.js";
import type { PeerOutput, TableWriter } from "../../protocol/peer.js";
import { Updates } from "../../protocol/updates.js";
import type { KeySlice } from "../../table/key-index.js";

const TWO_32 = 2 ** 32;

interface Waiter {
  readonly sent: number;
  readonly then: () => void;
  readonly series: Series | undefined;
}

/** Marks that only move forward, so that a later one makes an earlier one needless. */
type Series = "tags" | "clears";

/** Past this many, a new waiter of a series takes the place of the one before it. */
const MAX_WAITERS = 64;

/** Synchronous code fills and sends it without a pause, so one serves every connection. */
export const outgoing = new Entry();
export const outgoingRun = new Updates();

/** The updates sent for one of the node's tables. */
class Tally {
  sent = 0;
  /** The place of its last update in the connection's sequence. */
  lastAt = 0;
  /** How many had been sent when last all were acknowledged. */
  settled = 0;
}

export class Outbox {
  sent = 0;
  acknowledged = 0;
  private readonly waiters: Waiter[] = [];
  private readonly tallies = new Map<string, Tally>();

  constructor(
    readonly output: PeerOutput,
    readonly onOversized: (table: string) => void,
  ) {}

  /** `tableId` is ours to choose, and must stay with one table name. */
  open(tableId: number, definition: TableDefinition): Sender {
    const tally = this.tallies.get(definition.name) ?? new Tally();
    this.tallies.set(definition.name, tally);
    return new Sender(this, tally, tableId, definition);
  }

  /** While several tables are busy at once, `unacknowledged` is an upper bound. */
  countsFor(name: string): { sent: number; unacknowledged: number } {
    const { sent, lastAt, settled } = this.tallies.get(name) ?? new Tally();
    const unacknowledged = Math.max(0, Math.min(sent - settled, lastAt - this.acknowledged));
    return { sent, unacknowledged };
  }

  acknowledge(updateId: number): void {
    this.acknowledgeFirst(this.sent - (((this.sent % TWO_32) - updateId + TWO_32) % TWO_32));
  }

  /** The node has applied so many of the updates. */
  acknowledgeFirst(sent: number): void {
    if (sent <= this.acknowledged) return;
    this.acknowledged = sent;
    while (this.waiters.length > 0 && this.waiters[0].sent <= sent) this.waiters.shift()?.then();
  }

  /** Calls back once the node has acknowledged all that was sent so far. */
  whenAcknowledged(then: () => void, series?: Series): void {
    if (this.acknowledged === this.sent) {
      then();
      return;
    }
    const { waiters } = this;
    if (series && waiters.length >= MAX_WAITERS) {
      const before = waiters.findLastIndex((waiter) => waiter.series === series);
      if (before >= 0) waiters.splice(before, 1);
    }
    waiters.push({ sent: this.sent, then, series });
  }
}

/** Sends `outgoing` under one definition. */
export class Sender {
  /** Most of a large fleet's senders never send anything. */
  private writer: TableWriter | undefined;

  constructor(
    private readonly outbox: Outbox,
    private readonly tally: Tally,
    private readonly tableId: number,
    private readonly definition: TableDefinition,
  ) {}

  /** Whether some update of this table is not acknowledged. */
  get isWriting(): boolean {
    return this.tally.lastAt > this.outbox.acknowledged;
  }

  /** Empties the key, for which the protocol has no message. */
  sendZeros({ keyBytes, keyStart, keyLength }: KeySlice): void {
    Object.assign(outgoing, { keyBytes, keyStart, keyLength, ttlMs: 1, serverKey: "" });
    outgoing.values.fill(0);
    this.send();
  }

  /** Whether it can send `outgoingRun`. */
  get takesRuns(): boolean {
    return this.open().takesRuns;
  }

  sendRun(): void {
    this.open().updateAll((this.outbox.sent + 1) | 0, outgoingRun, this.definition.expireMs > 0);
    this.count(outgoingRun.count);
  }

  send(): void {
    const { outbox, definition } = this;
    const { ttlMs } = outgoing;
    // HAProxy 2.6 would keep the lifetime, and evict by it.
    if (definition.expireMs === 0) outgoing.ttlMs = UNTIMED;
    const isSent = this.open().update((outbox.sent + 1) >>> 0, outgoing);
    outgoing.ttlMs = ttlMs;
    if (isSent) this.count(1);
    else outbox.onOversized(definition.name);
  }

  private open(): TableWriter {
    return (this.writer ??= this.outbox.output.table(this.tableId, this.definition));
  }

  private count(updates: number): void {
    const { outbox, tally } = this;
    if (tally.lastAt <= outbox.acknowledged) tally.settled = tally.sent;
    tally.sent += updates;
    tally.lastAt = outbox.sent += updates;
  }
}
