/** Which of our rows of one table a node's lessons have shown, as evidence for the verdict. */
import { Bitset } from "../../table/bitset.js";
import { NONE, Scan, type Rows } from "../../table/rows.js";
import type { Report } from "../merge/report.js";
import { lifeOf } from "../values/lifetime.js";
import { SLACK_MS, type Evidence } from "./verdict.js";

/** How many rows are looked at for one that the node lacks. */
const SAMPLED_ROWS = 1024;

export class Census {
  private readonly shown = new Bitset();
  private shownCount = 0;
  private asKnown = 0;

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
    }
    evidence.noteEntry(report, isAsKnown ? endMs - lifeOf(expireMs) : undefined);
    // Without lifetimes, a new process could make an entry alike, but hardly have most keys again too.
    const isMost = this.asKnown >= 2 && this.shownCount >= size / 2;
    if (expireMs === 0 && ((isAsKnown && report.isLearned) || isMost)) evidence.noteOldEntry();
  }

  /** `endOf` gives a row's end, or nothing if the node need not have had it. */
  lacksOldEntry(endOf: (row: number) => number | undefined, nowMs: number): boolean {
    const lastEndMs = this.evidence.heardMs - SLACK_MS + lifeOf(this.expireMs);
    const scan = new Scan(this.rows);
    for (
      let left = SAMPLED_ROWS, row = scan.next();
      left > 0 && row !== NONE;
      left--, row = scan.next()
    ) {
      const endMs = this.shown.has(row) ? undefined : endOf(row);
      if (endMs !== undefined && endMs > nowMs + SLACK_MS && endMs <= lastEndMs) return true;
    }
    return false;
  }
}
