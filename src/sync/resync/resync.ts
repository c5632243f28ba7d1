/** How a connection gets in step: the node is read, the verdict is given, and the node is restored. */
import type { LessonEnd } from "../../protocol/peer.js";
import type { Fleet, FleetNode } from "../fleet/fleet.js";
import type { Report, Verdict } from "../merge/report.js";
import type { Evicted } from "./guard.js";
import { LEARNING, Machine, TEACHING } from "./states.js";
import { Twin } from "./twin.js";
import { Evidence, type Inquiry } from "./verdict.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 2000;

/** A node that we teach is read again once the other sidecar of a pair has restored it too. */
const REREAD_MS = 1000;

/** A new process waits 5 s for an old one before it asks us. Past this the verdict is "unsure". */
const MAX_JUDGING_MS = 8000;

/** Time for a node to send what it has held back, before it reads what follows our confirmation. */
const RESUMING_MS = 50;

/** A disk that takes longer is not waited for. */
const MAX_STORING_MS = 1000;

/** What a resync needs of its connection. */
export interface Tables extends Inquiry {
  /** Applies what is set in the reports that wait, which is true whatever the verdict. */
  takeTags(): void;
  /** Applies the reports that waited. */
  resolveDoubts(): void;
}

export class Resync {
  readonly learning = new Machine(LEARNING, "due");
  readonly teaching = new Machine(TEACHING, "judging");
  readonly evidence: Evidence;
  readonly twin: Twin;
  /** The node's tables when we parted. */
  readonly oldTables: FleetNode["tables"];
  verdict: Verdict | undefined;
  /** One lesson has ended, so the node's tables are known. */
  isListed = false;
  /** The node has said that its own tables are complete. */
  hasFinished = false;
  /** Counts were added to stored ones. */
  hasAdded = false;
  /** Rows are coming in that the node has never had. */
  private isImporting = false;
  /** How many reports wait, in all tables. */
  doubts = 0;
  /** When the state of `teaching` is given up on. */
  private deadlineMs: number;
  /** With a margin, going by how long the first update took. */
  roundTripMs = 0;
  private resumedMs = -Infinity;
  private retryAtMs = Infinity;
  private retryMs = FIRST_RETRY_MS;

  constructor(
    private readonly node: FleetNode,
    fleet: Fleet,
    private readonly tables: Tables,
    private readonly sinceMs: number,
  ) {
    this.evidence = new Evidence(node.positions, node.isElsewhere);
    this.oldTables = node.tables;
    this.twin = new Twin(node, fleet, sinceMs);
    this.deadlineMs = sinceMs + MAX_JUDGING_MS;
  }

  get isReading(): boolean {
    return this.learning.state === "reading" || this.learning.state === "readingOutdated";
  }

  /** A node sends no change from our request until we confirm its lesson. A write would undo one. */
  mayHoldChanges(nowMs: number): boolean {
    return this.isReading || nowMs < this.resumedMs;
  }

  /** An import, or a request for a lesson, takes that back. */
  get hasKeptTables(): boolean {
    return this.verdict === "kept" && !this.node.positions.isOwedRestore;
  }

  /** A table may be new in its configuration, and another sidecar may have restored only its older half. */
  evictedFrom(tableName: string): Evicted {
    if (!this.hasKeptTables || !this.oldTables?.some(({ name }) => name === tableName))
      return "none";
    return this.twin.isSeen && !this.evidence.isSameProcess ? "older" : "any";
  }

  get maySend(): boolean {
    return this.isListed && (this.teaching.state === "waiting" || this.isTeaching);
  }

  get isTeaching(): boolean {
    return this.teaching.state === "teaching";
  }

  /** Not while the node's tables are being read: what it holds already is left out of a restore. */
  get mayRestore(): boolean {
    return (
      this.isTeaching && (this.learning.state === "read" || this.learning.state === "retrying")
    );
  }

  private get dueMs(): number {
    const isTimed = this.teaching.state === "judging" || this.teaching.state === "storing";
    return isTimed ? this.deadlineMs : Infinity;
  }

  /** When to ask for a lesson next. */
  get askAtMs(): number {
    const { state } = this.learning;
    return state === "due" ? -Infinity : state === "retrying" ? this.retryAtMs : Infinity;
  }

  /** Fills in what the connection knows about a report. */
  describe(report: Report, hasWaited: boolean, nowMs: number): void {
    const { positions } = this.node;
    const { twin } = this;
    report.acked = positions.acked;
    report.ackedMs = positions.ackedMs;
    report.sentMs = Infinity;
    report.verdict = undefined;
    if (twin.hasOurKeys) twin.describe(report, nowMs);
    if (report.kind === "live" && this.verdict && !hasWaited) return;
    report.verdict = hasWaited ? this.verdict : this.hasKeptTables ? "kept" : "unsure";
    const isOfAbsence = hasWaited || (report.kind !== "live" && this.teaching.state === "judging");
    if (report.verdict === "lost") report.sentMs = -Infinity;
    else if (isOfAbsence && !twin.hasOurKeys && twin.lostMs > -Infinity)
      report.sentMs = twin.lostMs;
  }

  /** A first lesson may take any time, as long as it moves. */
  heard(nowMs: number): void {
    this.roundTripMs ||= 1 + 2 * (nowMs - this.sinceMs);
    if (!this.isListed && !this.verdict) this.deadlineMs = nowMs + MAX_JUDGING_MS;
  }

  /** The node is about to lack rows, whatever it has kept. */
  expectRows(): void {
    this.isImporting = this.node.positions.isOwedRestore = true;
    this.evidence.ruleOutAdding();
  }

  resyncRequested(nowMs: number): void {
    this.node.positions.restoredMs = nowMs;
    this.evidence.hasAsked = true;
    this.twin.release();
    if (this.verdict) this.node.positions.isOwedRestore = true;
    this.teaching.on("complete");
    if (!this.isReading) this.learning.on("outdated");
  }

  lessonEnded(end: LessonEnd, nowMs: number): void {
    const { evidence, twin } = this;
    this.isListed = true;
    this.hasFinished ||= end === "finished";
    this.learning.on(end);
    // A new process holds its changes back until it is restored, so waiting would gain nothing.
    if (this.verdict || !evidence.hasAsked) this.resumedMs = nowMs + RESUMING_MS;
    this.retryAtMs = nowMs + (evidence.hasAsked ? REREAD_MS : this.retryMs);
    this.retryMs = Math.min(2 * this.retryMs, MAX_RETRY_MS);
    const wasTesting = evidence.isTesting && !this.verdict;
    const verdict = this.verdict ?? evidence.weigh(end, twin, this.tables, nowMs);
    if (!verdict) this.tables.takeTags();
    else if (verdict !== "testing") this.judge(verdict, nowMs);
    // What came during a test was left out, and only an addition makes up for that.
    const hasLeftOut = wasTesting && !evidence.addsCounts;
    const isComplete = end === "finished" && !evidence.hasAsked;
    const needsAnother =
      verdict && verdict !== "testing" && twin.lessonEnded(end, isComplete, nowMs);
    if (hasLeftOut || needsAnother) this.learning.on("outdated");
    if (this.hasFinished || evidence.hasAsked) this.teaching.on("complete");
  }

  /** Gives up what has taken too long. Returns when to call again. */
  advance(nowMs: number): number {
    if (nowMs >= this.dueMs && this.teaching.state === "judging") this.judge("unsure", nowMs);
    else if (nowMs >= this.dueMs) this.teaching.on("stored");
    const resumesMs = nowMs < this.resumedMs ? this.resumedMs : Infinity;
    return Math.min(this.dueMs, resumesMs, this.twin.follow(this.roundTripMs, nowMs));
  }

  /** `heardMs` is the last sign that the node had all that we sent. */
  closed(heardMs: number, nowMs: number): void {
    const { positions } = this.node;
    if (!this.verdict) return;
    positions.heardMs = heardMs;
    if (this.hasFinished) positions.keptUntilMs = -Infinity;
    // A connection that never got as far as writing leaves the parting where it was.
    if (!this.twin.holdsOutput(nowMs)) positions.lostMs = nowMs;
  }

  private judge(verdict: Verdict, nowMs: number): void {
    const { positions } = this.node;
    if (!this.verdict) {
      this.verdict = verdict;
      this.node.judgedMs = nowMs;
      positions.heardMs = Infinity;
      if (verdict === "lost") positions.restoredMs = nowMs;
      positions.isOwedRestore = verdict !== "kept" || this.isImporting;
    }
    this.tables.resolveDoubts();
    this.deadlineMs = nowMs + MAX_STORING_MS;
    this.teaching.on(this.hasAdded ? "added" : "judged");
  }
}
