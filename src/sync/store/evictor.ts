/**
 * Chooses which of some rows to evict: the lightest of a few, and of equals the one that ends first.
 * The newest row is always among them, so a flood of light keys displaces only itself.
 */
import type { Deadlines } from "../../table/deadlines.js";
import { NONE } from "../../table/rows.js";
import { MARKED, ONE_REQUEST } from "../values/weight.js";

const LOOKS = 8;
/** Before a row with something set in it goes, unless all rows are known to be such. */
const MAX_LOOKS = 512;

export class Evictor {
  newest = NONE;
  /** Of the row last chosen. */
  weight = 0;
  private best = NONE;
  private hand = 0;
  /** How many rows in a row had something set. */
  private marked = 0;

  constructor(
    private readonly ends: Deadlines,
    private readonly weigh: (row: number, nowMs: number) => number,
  ) {}

  /** There must be a row. */
  choose(nowMs: number): number {
    const { ends } = this;
    this.best = ends.nearest();
    this.weight = this.weigh(this.best, nowMs);
    if (this.weight <= ONE_REQUEST) return this.best;
    if (ends.has(this.newest)) this.look(this.newest, nowMs);
    for (let looks = 0; looks < Math.min(MAX_LOOKS, ends.size); looks++) {
      if (looks >= LOOKS && (this.weight < MARKED || this.marked >= ends.size)) break;
      this.hand = (this.hand + 1) % ends.size;
      this.look(ends.at(this.hand), nowMs);
    }
    return this.best;
  }

  private look(row: number, nowMs: number): void {
    const weight = Math.max(this.weigh(row, nowMs), ONE_REQUEST);
    this.marked = weight < MARKED ? 0 : this.marked + 1;
    if ((weight - this.weight || this.ends.get(row) - this.ends.get(this.best)) >= 0) return;
    this.best = row;
    this.weight = weight;
  }
}

/** How many rows a table may have for the sake of memory. memory.ts decides. */
export class Room {
  rows = Infinity;
  /** There is memory left for rows that have something set. */
  sparesMarks = true;

  /** Whether a row of that weight is to go, in a table of `count` rows. If not, there is room for it. */
  evicts(weight: number, count: number): boolean {
    if (weight < MARKED || !this.sparesMarks) return true;
    this.rows = count;
    return false;
  }
}
