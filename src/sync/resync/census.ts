/** Which of our rows of one table a node's lessons have shown, as evidence for the verdict. */
import { Bitset } from "../../table/bitset.js";
import type { Rows } from "../../table/rows.js";
import type { Report } from "../merge/report.js";
import { lifeOf } from "../values/lifetime.js";
import { MIN_FULL_ENTRIES } from "./guard.js";
import { SLACK_MS, type Evidence } from "./verdict.js";

/** How many rows are looked at to estimate how many the node lacks. */
const SAMPLED_ROWS = 1024;

export class Census {
  private readonly shown = new Bitset();
  private shownCount = 0;
  private asKnown = 0;
  /** Of those that are from before the parting: how many, and the sum of their ends. */
  private oldCount = 0;
  private oldEndsMs = 0;

  constructor(
    private readonly rows: Rows,
    private readonly expireMs: number,
    private readonly evidence: Evidence,
  ) {}

  /** `endMs` is the row's, if the entry has its values. `size` is how many rows the node should have. */
  note(row: number, report: Report, endMs: number | undefined, size: number): void {
    const { evidence, expireMs } = this;
    const isAsKnown = endMs !== undefined && report.kind === "lesson";
    if (report.kind === "lesson" && !this.shown.has(row)) {
      this.shown.add(row);
      this.shownCount++;
      if (isAsKnown) this.asKnown++;
      if (isAsKnown && expireMs === 0) evidence.noteLikeEntry();
      if (isAsKnown && (expireMs === 0 || report.madeMs <= evidence.heardMs)) {
        this.oldCount++;
        this.oldEndsMs += endMs;
      }
    }
    evidence.noteEntry(report, isAsKnown ? endMs - lifeOf(expireMs) : undefined);
    // Without lifetimes, a new process could make an entry alike, but hardly have most keys again too.
    const isMost = this.asKnown >= 2 && this.shownCount >= size / 2;
    if (expireMs === 0 && ((isAsKnown && report.isLearned) || isMost)) evidence.noteOldEntry();
  }

  /**
   * `endOf` gives a row's end, or nothing if the node need not have had it. A full table lacks its
   * oldest keys, which do not count, and one that is half restored its newest.
   */
  countLacking(
    endOf: (row: number) => number | undefined,
    mayBeFull: boolean,
    nowMs: number,
  ): number {
    const { rows, oldCount } = this;
    const evictedMs =
      mayBeFull && oldCount >= MIN_FULL_ENTRIES ? this.oldEndsMs / oldCount : -Infinity;
    const firstEndMs = Math.max(nowMs + SLACK_MS, evictedMs);
    const lastEndMs = this.evidence.heardMs - SLACK_MS + lifeOf(this.expireMs);
    const step = Math.ceil(rows.end / SAMPLED_ROWS);
    let count = 0;
    for (let row = 1; row < rows.end; row += step) {
      const endMs = !rows.isUsed(row) || this.shown.has(row) ? undefined : endOf(row);
      if (endMs !== undefined && endMs > firstEndMs && endMs <= lastEndMs) count += step;
    }
    return count;
  }
}
