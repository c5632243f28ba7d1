/**
 * Decides when updates leave. What they cost is wake-ups and system calls, so under steady load they
 * leave in batches. Each batch is a write to every node, so the delay grows with the fleet.
 */

const DELAY_PER_NODE_MS = 1;

/** After a quiet spell, so many batches leave without delay. */
const BURST = 4;

/** Under steady load, input gathers between two reads: for so long per other node, up to a limit. */
const NAP_PER_NODE_MS = 0.5;
/** A ban can wait that long. */
const MAX_NAP_MS = 1;

const neverNotified = new Int32Array(new SharedArrayBuffer(4));

export class Pacer {
  /** The next batch may leave from this time on. */
  dueMs = -Infinity;
  private napMs = 0;

  /** Only a process that does nothing else `mayNap`, since a nap holds up its event loop. */
  constructor(private readonly mayNap: boolean) {}

  noteBatch(nodes: number, maxDelayMs: number, nowMs: number): void {
    const delayMs = Math.min(maxDelayMs, nodes * DELAY_PER_NODE_MS);
    const sinceMs = Math.min(Math.max(this.dueMs, nowMs - BURST * delayMs), nowMs);
    this.dueMs = sinceMs + delayMs;
    this.napMs = Math.min(MAX_NAP_MS, delayMs, (nodes - 1) * NAP_PER_NODE_MS);
  }

  /** Sleeps if batches are being held. Left to itself, the loop would wake for every packet. */
  nap(nowMs: number): void {
    if (this.mayNap && nowMs < this.dueMs) Atomics.wait(neverNotified, 0, 0, this.napMs);
  }
}
