/**
 * Hands out a set of rows by their ends, at one bit per row and with no long step. Each pass takes the
 * oldest quarter of what is left, in no order, and the last thousand are sorted. So whoever keeps only
 * the last N that it is handed has the newest three quarters of N for sure.
 */
import type { Bitset } from "./bitset.js";
import { NONE } from "./rows.js";

const SORTED_ROWS = 1024;
const SAMPLES = 64;
const LOOKS_PER_STEP = 32;
/** Enough for 2^32 rows. Only rows that are renewed all the time use them up. */
const MAX_PASSES = 56;

export class OldestFirst {
  private position = -1;
  private passes = 0;
  private lastEndMs = 0;
  /** Newest first. */
  private sorted: number[] | undefined;

  /** Takes over `rows`, which has `count` members. */
  constructor(
    private readonly rows: Bitset,
    private count: number,
    private readonly endOf: (row: number) => number,
  ) {}

  get isDone(): boolean {
    return this.count === 0;
  }

  /** One step: a row, which may have been freed since, or `NONE`. */
  next(): number {
    if (this.position < 0 && !this.sorted) this.beginPass();
    if (this.sorted) {
      this.count = Math.max(0, this.sorted.length - 1);
      return this.sorted.pop() ?? NONE;
    }
    for (let left = LOOKS_PER_STEP; left > 0; left--) {
      const row = (this.position = this.rows.firstFrom(this.position + 1));
      if (row < 0) break;
      if (this.endOf(row) > this.lastEndMs) continue;
      this.rows.delete(row);
      this.count--;
      return row;
    }
    return NONE;
  }

  private beginPass(): void {
    const { rows, endOf } = this;
    if (this.count <= SORTED_ROWS) {
      this.sorted = [];
      for (let row = rows.firstFrom(0); row >= 0; row = rows.firstFrom(row + 1))
        this.sorted.push(row);
      this.sorted.sort((a, b) => endOf(b) - endOf(a) || b - a);
      return;
    }
    const ends = rows.everyNth(Math.floor(this.count / SAMPLES)).map(endOf);
    ends.sort((a, b) => a - b);
    this.lastEndMs = ++this.passes < MAX_PASSES ? ends[ends.length >> 2] : Infinity;
  }
}
