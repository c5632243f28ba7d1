/** How much would be lost with a row, for choosing which one goes when a table is full. */
import type { Layout } from "./layout.js";
import { isMarked } from "./marks.js";
import { rateOf } from "./projection.js";

/** A client that has made one request weighs no more. */
export const ONE_REQUEST = 1;

/** From here up something is set in the row. A ban outweighs an assignment, and that a `gpc`. */
export const MARKED = 2 ** 36;
const ASSIGNED = 2 ** 44;
const TAGGED = 2 ** 48;

const BYTES_PER_REQUEST = 65_536;

/** The highest count, in requests, plus the weight of what is set. */
export function weightOf({ rows, cells }: Layout, row: number, nowMs: number): number {
  let requests = 0;
  let set = 0;
  for (let i = 0; i < cells.length; i++) {
    const cell = cells[i];
    const { kind, type } = cell;
    let value = rows.get(row, cell.column);
    if (kind === "rate") value = rateOf(rows, row, cell, nowMs).level(cell.periodMs);
    else if (kind === "counter64") value += rows.get(row, cell.column + 1) * 2 ** 32;
    if (value === 0) continue;
    if (kind === "tag") set = TAGGED;
    else if (kind === "serverId" || kind === "serverKey") set = Math.max(set, ASSIGNED);
    else {
      if (isMarked(type)) set = Math.max(set, MARKED);
      const isBytes = type.name.startsWith("bytes_");
      requests = Math.max(requests, isBytes ? value / BYTES_PER_REQUEST : value);
    }
  }
  return set + Math.min(requests, MARKED - 1);
}
