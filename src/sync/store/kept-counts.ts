/**
 * The arithmetic of `keep-counts`. What nodes have lost of a key is added up in one more part, so
 * memory does not grow with the number of nodes that have come and gone. Each sidecar keeps its own.
 */
import type { Entry } from "../../protocol/entry.js";
import { isTally } from "../values/marks.js";
import { rateOf, type Projection } from "../values/projection.js";
import { Sums } from "../values/sums.js";
import { NONE } from "../../table/rows.js";
import type { Parts } from "./parts.js";

export class KeptCounts {
  private readonly sums: Sums;

  constructor(private readonly parts: Parts) {
    this.sums = new Sums(parts.layout, parts.layout);
  }

  /** Whether the part has any count that would be kept. */
  hasAny(part: number, nowMs: number): boolean {
    const { rows, layout } = this.parts;
    return layout.cells.some((cell) => {
      if (!isTally(cell.type)) return false;
      if (cell.kind === "rate") return rateOf(rows, part, cell, nowMs).level(cell.periodMs) > 0;
      const high = cell.kind === "counter64" ? rows.get(part, cell.column + 1) : 0;
      return rows.get(part, cell.column) + high > 0;
    });
  }

  add(part: number, kept: number, nowMs: number): void {
    const { rows, layout } = this.parts;
    this.sums.include(part);
    this.sums.include(kept);
    this.sums.writeInto(kept, nowMs);
    for (const { type, column } of layout.cells) if (!isTally(type)) rows.set(kept, column, 0);
  }

  /** Down to 0 at most. */
  subtract(part: number, kept: number, nowMs: number): void {
    const { rows, layout } = this.parts;
    const wide = (row: number, column: number): bigint =>
      (BigInt(rows.get(row, column + 1)) << 32n) + BigInt(rows.get(row, column));
    for (const cell of layout.cells) {
      const { kind, column } = cell;
      if (kind === "rate") {
        const { curr, prev } = rateOf(rows, part, cell, nowMs);
        const rate = rateOf(rows, kept, cell, nowMs);
        // The two periods began at different moments, so either count may be in the other place.
        const [currLeft, prevLeft] = [rate.curr - curr, rate.prev - prev];
        rows.set(kept, column, Math.max(0, currLeft + Math.min(0, prevLeft)));
        rows.set(kept, column + 1, Math.max(0, prevLeft + Math.min(0, currLeft)));
        rows.setTime(kept, cell.startColumn, nowMs - rate.ageMs);
      } else if (kind === "counter64") {
        const left = wide(kept, column) - wide(part, column);
        rows.set(kept, column, left > 0n ? Number(left & 0xffff_ffffn) : 0);
        rows.set(kept, column + 1, left > 0n ? Number(left >> 32n) : 0);
      } else if (isTally(cell.type)) {
        rows.set(kept, column, Math.max(0, rows.get(kept, column) - rows.get(part, column)));
      }
    }
  }

  /**
   * Whether the values just read into `NONE` are those of an entry that was made anew. A small drop
   * may come from a write that crossed a report, so it counts only `isExact`, in a lesson.
   */
  hasBegunAgain(part: number, isExact: boolean, nowMs: number): boolean {
    const { rows, layout } = this.parts;
    let hasRateFallen = false;
    let hasCounter = false;
    for (const cell of layout.cells) {
      const { kind, column, periodMs } = cell;
      if (!isTally(cell.type)) continue;
      if (kind === "rate") {
        const level = rateOf(rows, part, cell, nowMs).level(periodMs);
        const { curr, prev } = rateOf(rows, NONE, cell, nowMs);
        hasRateFallen ||= prev === 0 && level >= Math.max(2 * curr, 1);
        continue;
      }
      const high = (row: number): number => (kind === "counter" ? 0 : rows.get(row, column + 1));
      const held = rows.get(part, column) + high(part) * 2 ** 32;
      const value = rows.get(NONE, column) + high(NONE) * 2 ** 32;
      if (value < held && (isExact || 2 * value <= held)) return true;
      hasCounter ||= held > 0;
    }
    return hasRateFallen && !hasCounter;
  }

  /** Puts a report into `NONE`. Counts that the node does not store are taken to stand. */
  stage(entry: Entry, counts: Projection, part: number, nowMs: number): void {
    this.parts.rows.copy(part, NONE);
    counts.store(entry, NONE, nowMs);
  }
}
