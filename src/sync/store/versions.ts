/** A column of versions, which takes no memory until it is needed. merge/order.ts compares them. */
import type { Rows } from "../../table/rows.js";

const NO_COLUMN = -1;

export class Versions {
  /** The highest that was ever set. */
  latest = 0;
  private column = NO_COLUMN;

  constructor(private readonly rows: Rows) {}

  get hasColumn(): boolean {
    return this.column !== NO_COLUMN;
  }

  /** The rows' owner must apply its columns afterwards. */
  addColumn(): void {
    if (this.column === NO_COLUMN) this.column = this.rows.addTime();
  }

  /** 0 for a row that has none. */
  get(row: number): number {
    return this.column === NO_COLUMN ? 0 : this.rows.getTime(row, this.column);
  }

  set(row: number, version: number): void {
    if (this.column === NO_COLUMN) {
      if (version === 0) return;
      this.addColumn();
      this.rows.applyColumns();
    }
    this.rows.setTime(row, this.column, version);
    if (version > this.latest) this.latest = version;
  }
}
