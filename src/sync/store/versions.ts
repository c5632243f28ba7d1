/** A column of versions, which takes no memory until it is needed. merge/order.ts compares them. */
import { RUN_ROWS, type Rows } from "../../table/rows.js";

const NO_COLUMN = -1;

const lows = new Int32Array(RUN_ROWS);

export class Versions {
  /** The highest that was ever set. */
  latest = 0;
  private column = NO_COLUMN;
  private isNarrow = false;

  constructor(private readonly rows: Rows) {}

  get hasColumn(): boolean {
    return this.column !== NO_COLUMN;
  }

  /**
   * The rows' owner must apply its columns afterwards. A narrow one takes half the memory, and reads a
   * version that is over 49 days older than the latest as one within those days.
   */
  addColumn(width: "wide" | "narrow" = "wide"): void {
    if (this.column !== NO_COLUMN) return;
    this.isNarrow = width === "narrow";
    this.column = this.isNarrow ? this.rows.addWords() : this.rows.addTime();
  }

  /** 0 for a row that has none. */
  get(row: number): number {
    if (this.column === NO_COLUMN) return 0;
    if (!this.isNarrow) return this.rows.getTime(row, this.column);
    return this.widen(this.rows.get(row, this.column));
  }

  /** As `get`, for a run. */
  gather(run: Int32Array, count: number, into: Float64Array): void {
    if (this.column === NO_COLUMN) into.fill(0, 0, count);
    else if (!this.isNarrow) this.rows.gatherTimes(this.column, run, 0, count, into);
    else {
      this.rows.gather(this.column, run, 0, count, lows);
      for (let i = 0; i < count; i++) into[i] = this.widen(lows[i] >>> 0);
    }
  }

  set(row: number, version: number): void {
    if (this.column === NO_COLUMN) {
      if (version === 0) return;
      this.addColumn();
      this.rows.applyColumns();
    }
    if (this.isNarrow) this.rows.set(row, this.column, version);
    else this.rows.setTime(row, this.column, version);
    if (version > this.latest) this.latest = version;
  }

  /** 0 and 1 stand for themselves. */
  private widen(low: number): number {
    return low <= 1 ? low : this.latest - ((this.latest - low) >>> 0);
  }
}
