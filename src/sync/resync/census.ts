/** Which of our rows of one table a node's lessons have shown, as evidence for the verdict. */
import { Bitset } from "../../table/bitset.js";
import type { Rows } from "../../table/rows.js";
import type { Report } from "../merge/report.js";
import { lifeOf } from "../values/lifetime.js";
import { fills, MIN_FULL_ENTRIES } from "../store/copies.js";
import { SLACK_MS, type Evidence } from "./verdict.js";

/** How many rows are looked at to estimate how many the node lacks. */
const SAMPLED_ROWS = 1024;

/** What a lesson's update IDs tell of a table. */
export interface Numbering {
  readonly looksNew: boolean;
  /** How many entries the process can have made, at most. */
  readonly made: number;
}

export class Census {
  private readonly shown = new Bitset();
  private shownCount = 0;
  private asKnown = 0;
  private ownSize = 0;
  /** Of those that are from before the parting: how many, and the last of their ends. */
  private oldCount = 0;
  private oldEndMs = -Infinity;

  constructor(
    private readonly rows: Rows,
    private readonly expireMs: number,
    private readonly evidence: Evidence,
    private readonly nodeSize: number | undefined,
  ) {}

  /** `endMs` is the row's, if the entry has its values. `size` is how many rows the node should have. */
  note(row: number, report: Report, endMs: number | undefined, size: number): void {
    const { evidence, expireMs } = this;
    this.ownSize = size;
    const isAsKnown = endMs !== undefined && report.kind === "lesson";
    if (report.kind === "lesson" && !this.shown.has(row)) {
      this.shown.add(row);
      this.shownCount++;
      if (isAsKnown) this.asKnown++;
      if (isAsKnown && expireMs === 0) evidence.noteLikeEntry();
      if (isAsKnown && (expireMs === 0 || report.madeMs <= evidence.heardMs)) {
        this.oldCount++;
        this.oldEndMs = Math.max(this.oldEndMs, endMs);
      }
    }
    evidence.noteEntry(report, isAsKnown ? endMs - lifeOf(expireMs) : undefined);
    // Without lifetimes, a new process could make an entry alike, but hardly have most keys again too.
    const isMost = this.asKnown >= 2 && this.shownCount >= size / 2;
    if (expireMs === 0 && ((isAsKnown && report.isLearned) || isMost)) evidence.noteOldEntry();
  }

  /**
   * `endOf` gives a row's end, or nothing if the node need not have had it. What a full table has
   * evicted does not count: keys older than some that it holds, and any if it is sure to be full.
   */
  countLacking(
    endOf: (row: number) => number | undefined,
    { looksNew, made }: Numbering,
    nowMs: number,
  ): number {
    const { rows } = this;
    const mayBeFull = !looksNew && this.oldCount >= MIN_FULL_ENTRIES;
    // From 3.0 a small table can evict all of its newest keys.
    if (mayBeFull && (made >= this.ownSize || fills(this.shownCount, this.nodeSize))) return 0;
    const evictedMs = mayBeFull ? this.oldEndMs : -Infinity;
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
