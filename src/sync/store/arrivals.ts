/** Tells from a table's lifetimes when its rows were touched, and so which have reached us late. */
import { lifeOf } from "../values/lifetime.js";

export class Arrivals {
  /** The longest `expire` of the tables that nodes report from. */
  lifeMs = 0;
  private earliestEndMs = Infinity;

  noteExpire(expireMs: number): void {
    if (lifeOf(expireMs) <= this.lifeMs) return;
    // Every row now seems older than it did.
    if (this.lifeMs > 0) this.earliestEndMs = -Infinity;
    this.lifeMs = lifeOf(expireMs);
  }

  note(endMs: number): void {
    if (endMs < this.earliestEndMs) this.earliestEndMs = endMs;
  }

  touchedMs(endMs: number): number {
    return endMs - this.lifeMs;
  }

  /** The earliest touch among the rows that have arrived since the last call. */
  take(): number {
    const touchedMs = this.touchedMs(this.earliestEndMs);
    this.earliestEndMs = Infinity;
    return touchedMs;
  }
}
