/** The merge rules for everything that can be added up. Tags are in tags.ts. */
import type { Rows } from "../../table/rows.js";
import type { Cell, Layout } from "./layout.js";
import { rateOf } from "./projection.js";
import { Rate, RateSum } from "./rate.js";

const MAX_U32 = 0xffff_ffff;
const TWO_32 = 2 ** 32;

export class Sums {
  /** Whether some node is sent sums that leave out its own part. */
  hasOthers = false;
  private readonly partRows: Rows;
  private readonly keyRows: Rows;
  private addends = new Int32Array(16);
  private count = 0;
  private readonly rateSum = new RateSum();
  private readonly rate = new Rate();

  /** The two layouts have the same cells in the same order. */
  constructor(
    private readonly parts: Layout,
    private readonly keys: Layout,
  ) {
    this.partRows = parts.rows;
    this.keyRows = keys.rows;
  }

  include(part: number): void {
    if (this.count === this.addends.length) {
      const grown = new Int32Array(2 * this.count);
      grown.set(this.addends);
      this.addends = grown;
    }
    this.addends[this.count++] = part;
  }

  /**
   * Writes the sums of the included parts into a row of the keys, and starts over.
   * Returns for how long the rates among them will keep matching.
   */
  writeInto(row: number, nowMs: number): number {
    const { cells } = this.parts;
    let holdsForMs = Infinity;
    for (let i = 0; i < cells.length; i++) {
      const from = cells[i];
      const to = this.keys.cells[i];
      if (from.kind === "counter" || from.kind === "gauge") {
        this.keyRows.set(row, to.column, Math.min(this.addWords(from.column), MAX_U32));
      } else if (from.kind === "counter64") {
        this.addCounters64(from, row, to);
      } else if (from.kind === "rate") {
        holdsForMs = Math.min(holdsForMs, this.addRates(from, row, to, nowMs));
      }
    }
    this.count = 0;
    return holdsForMs;
  }

  private addWords(column: number): number {
    let sum = 0;
    for (let i = 0; i < this.count; i++) sum += this.partRows.get(this.addends[i], column);
    return sum;
  }

  private addCounters64(from: Cell, row: number, to: Cell): void {
    const low = this.addWords(from.column);
    const high = this.addWords(from.column + 1) + Math.floor(low / TWO_32);
    this.keyRows.set(row, to.column, high > MAX_U32 ? MAX_U32 : low % TWO_32);
    this.keyRows.set(row, to.column + 1, Math.min(high, MAX_U32));
  }

  private addRates(from: Cell, row: number, to: Cell, nowMs: number): number {
    const { rateSum, keyRows } = this;
    rateSum.reset();
    for (let i = 0; i < this.count; i++) {
      rateSum.add(rateOf(this.partRows, this.addends[i], from, nowMs), from.periodMs);
    }
    const { ageMs, curr, prev } = rateSum.total(this.rate);
    keyRows.setTime(row, to.startColumn, nowMs - ageMs);
    keyRows.set(row, to.column, curr);
    keyRows.set(row, to.column + 1, prev);
    return rateSum.holdsForMs(from.periodMs, this.hasOthers);
  }
}
