/** Tells when a sum climbs so fast that waiting for the next batch would let a client past its limit. */
import { RUN_ROWS, type Rows } from "../../table/rows.js";
import type { Cell, Layout } from "../values/layout.js";

/** A rise that has not been sent is urgent from this many events, and this share of the sum. */
const MIN_EVENTS = 3;
const MIN_SHARE = 1 / 400;

/** Limits are mostly on rates of requests, so those come first. Bytes come in lumps, and last. */
function rankOf({ kind, type }: Cell): number {
  const rank = ["rate", "gauge", "counter"].indexOf(kind);
  if (rank < 0) return Infinity;
  if (type.name.startsWith("bytes_")) return 6;
  return 2 * rank + Number(!type.name.startsWith("http_req_"));
}

const counts = new Int32Array(RUN_ROWS);

export class Climbs {
  private partColumn = -1;
  private keyColumn = -1;
  private isRate = false;
  private readonly partRows: Rows;
  private readonly keyRows: Rows;

  /** The two layouts have the same cells in the same order. */
  constructor(
    private readonly parts: Layout,
    private readonly keys: Layout,
  ) {
    this.partRows = parts.rows;
    this.keyRows = keys.rows;
  }

  /** Chooses the one count that is watched. */
  extend(): void {
    const ranks = this.parts.cells.map(rankOf);
    const best = Math.min(...ranks);
    if (best === Infinity) return;
    const at = ranks.indexOf(best);
    this.partColumn = this.parts.cells[at].column;
    this.keyColumn = this.keys.cells[at].column;
    this.isRate = this.keys.cells[at].kind === "rate";
  }

  countOf(part: number): number {
    return this.partColumn < 0 ? 0 : this.partRows.get(part, this.partColumn);
  }

  /** As `countOf`, for a run of parts that are about to change. */
  gather(parts: Int32Array, from: number, to: number, into: Int32Array): void {
    if (this.partColumn < 0) into.fill(0, from, to);
    else this.partRows.gather(this.partColumn, parts, from, to, into);
  }

  /** Turns what was gathered before into the rises since. */
  rise(parts: Int32Array, from: number, to: number, before: Int32Array): void {
    this.gather(parts, from, to, counts);
    for (let i = from; i < to; i++) before[i] = counts[i] - before[i];
  }

  /** `rise` is what has been added to the key since its sum was last worked out. */
  isFast(key: number, rise: number): boolean {
    if (rise < MIN_EVENTS) return false;
    const { keyRows, keyColumn } = this;
    const sum = keyRows.get(key, keyColumn) + (this.isRate ? keyRows.get(key, keyColumn + 1) : 0);
    return rise >= MIN_SHARE * sum;
  }
}
