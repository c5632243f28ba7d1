/** A column of versions, which takes no memory until it is needed. merge/order.ts compares them. */
import type { Rows } from "../../table/rows.js";

const NO_COLUMN = -1;

export class Versions {
  /** The highest that was ever set. */
  latest = 0;
  loaded = 0;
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
    const low = this.rows.get(row, this.column);
    // 0 and 1 stand for themselves.
    return low <= 1 ? low : this.latest - ((this.latest - low) >>> 0);
  }

  /** As `get`, into `loaded`. V8 makes an object of each large number that a call returns. */
  load(row: number): void {
    this.loaded = this.get(row);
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
}
