/**
 * Orders the changes that different sidecars make to one row. A version is a reading of a clock that
 * the sidecars share, but always above the version that it replaces. So a change that follows
 * another wins whatever the clocks say, and every sidecar settles the rest alike.
 *
 * A sidecar that works alone has no such clock, and spends no memory on versions.
 */
import type { Rows } from "../../table/rows.js";
import type { Context } from "./context.js";

const NO_COLUMN = -1;

export class Versions {
  private column = NO_COLUMN;

  constructor(
    private readonly rows: Rows,
    private readonly context: Pick<Context, "sharedClock">,
  ) {}

  /** 0 for a row that has none. */
  get(row: number): number {
    return this.column === NO_COLUMN ? 0 : this.rows.getTime(row, this.column);
  }

  set(row: number, version: number): void {
    if (this.column === NO_COLUMN) {
      if (version === 0) return;
      this.column = this.rows.addTime();
      this.rows.applyColumns();
    }
    this.rows.setTime(row, this.column, version);
  }

  /** For a change made here, `ageMs` ago. `Infinity` stands for a time that is not known. */
  advance(row: number, ageMs = 0): void {
    const { sharedClock } = this.context;
    if (sharedClock) this.set(row, Math.max(this.get(row) + 1, sharedClock() - ageMs));
  }
}
