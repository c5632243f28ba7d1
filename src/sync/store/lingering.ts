/**
 * Which of a node's copies will outlast their rows, and so must be emptied when those end.
 *
 * HAProxy's rules do not look at a lifetime. Only its purge does, and that comes at the latest time
 * that the entry was ever given. In 2.6 and 3.0 a new entry is given the table's whole `expire` first.
 * Any other copy ends by itself, and zeros would only make it anew.
 */
import { Bitset } from "../../table/bitset.js";

/** A copy that ends no more than this late is left to end by itself. */
export const ON_TIME_MS = 750;

/** The copies in one table of one connection. */
export class Lingering {
  /** Copies that end with their rows, as long as those are only renewed. */
  private readonly exact = new Bitset();
  private readonly late = new Bitset();

  constructor(
    private readonly expireMs: number,
    /** Is told of a row that ends before its copy. */
    private readonly owner: { outlasted(row: number): void },
  ) {}

  /** The entry was given the table's whole `expire`. */
  renewed(row: number): void {
    this.exact.add(row);
    this.late.delete(row);
  }

  renewedAll(run: Int32Array, from: number, to: number): void {
    this.exact.addAll(run, from, to);
    this.late.deleteAll(run, from, to);
  }

  written(row: number, ttlMs: number): void {
    if (ttlMs >= this.expireMs - ON_TIME_MS) this.renewed(row);
    else if (!this.exact.has(row)) this.late.add(row);
  }

  /** For a copy that a lesson shows. What is known of it already stands. */
  shown(row: number, isLate: boolean): void {
    if (this.expireMs === 0) return;
    if (isLate) this.exact.delete(row);
    if (isLate) this.late.add(row);
    else if (!this.late.has(row)) this.exact.add(row);
  }

  isLate(row: number): boolean {
    return this.late.has(row);
  }

  /** Whether a write at `writtenMs` that made the copy has it outlast `endMs`. */
  outlasts(writtenMs: number, endMs: number): boolean {
    return writtenMs + this.expireMs > endMs + ON_TIME_MS;
  }

  shortened(row: number): void {
    if (this.exact.has(row)) this.shown(row, true);
  }

  /** The node does not hold the row, or the row is gone. */
  absent(row: number): void {
    this.exact.delete(row);
    this.late.delete(row);
  }

  /** Returns how many writes that takes. */
  ended(row: number): number {
    if (!this.late.has(row)) return 0;
    this.owner.outlasted(row);
    return 1;
  }
}

/** Those of all connections, for one set of rows. */
export class Lingerings {
  private all: readonly Lingering[] = [];

  add(lingering: Lingering): void {
    this.all = [...this.all, lingering];
  }

  delete(lingering: Lingering): void {
    this.all = this.all.filter((other) => other !== lingering);
  }

  /** For a row whose end has moved. */
  moved(row: number, oldEndMs: number, endMs: number): void {
    if (endMs < oldEndMs - ON_TIME_MS) for (const each of this.all) each.shortened(row);
  }

  /** Returns how many writes that takes. */
  ended(row: number): number {
    let writes = 0;
    for (let i = 0; i < this.all.length; i++) writes += this.all[i].ended(row);
    return writes;
  }

  removed(row: number): void {
    for (let i = 0; i < this.all.length; i++) this.all[i].absent(row);
  }
}
