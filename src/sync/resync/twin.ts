/**
 * The other sidecar of a redundant pair, as a node's cluster tables show it. If it has served the node
 * while we were apart, the node knows more than we do, and is sent nothing until we have caught up.
 *
 * The other sidecar may be gone, or our own earlier self with a data folder that we no longer have.
 * So once a held node has changed something, a probe, one more lesson, shows whether anyone followed.
 */
import type { LessonEnd } from "../../protocol/peer.js";
import type { Fleet, FleetNode } from "../fleet/fleet.js";
import type { Report } from "../merge/report.js";
import { SLACK_MS } from "./verdict.js";

/** HAProxy dials a peer that refused it again after 5 s. */
const REDIAL_MS = 6000;

/** Past this, a node that has not come back is taken to be down. */
const MAX_HOLD_MS = 10_000;

export class Twin {
  /** A lesson comes in no order, so the tags that the other has written are left to a second one. */
  stage: "firstLesson" | "secondLesson" | "probe" | "over" = "firstLesson";
  /** The node's tables hold something that we cannot have written. */
  isSeen = false;
  /** It is for a key that we hold, so the writer is no other shard. */
  hasOurKeys = false;
  /** They were complete at the first asking, with no help from us. */
  isComplete = false;
  /** The summed tables of which the node has a cluster table. */
  readonly copied = new WeakSet<object>();
  /** When we lost contact, or `-Infinity` for a node that is new to us. */
  readonly lostMs: number;
  /** The changes that the other is taken to have passed on to the node, and those that are next. */
  private passedOn = { stamp: 0, atMs: -Infinity };
  private passing = this.passedOn;
  private readonly foreign = { firstMs: Infinity, lastMs: -Infinity };
  private holdUntilMs = Infinity;
  private hasProbed = false;
  /** The latest change to its local tables, up to the first that its cluster tables lack. */
  private changedMs = -Infinity;
  /** The latest write that its cluster tables can have had. */
  private writtenMs = -Infinity;
  /** Sums of the counts in cluster tables without `expire`: of this lesson, and of the last. */
  private checksum = 0;
  private lastChecksum = 0;

  constructor(
    private readonly node: FleetNode,
    private readonly fleet: Fleet,
    nowMs: number,
  ) {
    this.lostMs = node.positions.lostMs;
    node.readMs = Infinity;
    fleet.firstContactMs = Math.min(fleet.firstContactMs, nowMs);
  }

  /** What we wrote ourselves in the last moment before a crash is not on disk, and looks the same. */
  get isProven(): boolean {
    const { firstMs, lastMs } = this.foreign;
    return lastMs > Math.min(firstMs + 3 * SLACK_MS, this.fleet.startMs);
  }

  /** Takes the time of a write since the parting. */
  noteForeign(writtenMs: number): void {
    this.isSeen = true;
    this.foreign.firstMs = Math.min(this.foreign.firstMs, writtenMs);
    this.foreign.lastMs = Math.max(this.foreign.lastMs, writtenMs);
  }

  /** Whether it passes our changes on while we hold them. With Redis, it would have said so. */
  isPassingOn(nowMs: number): boolean {
    if (this.fleet.hasOtherSites && this.node.inSyncElsewhereUntilMs <= nowMs) return false;
    return this.isProven && this.hasOurKeys && this.holdUntilMs > -Infinity;
  }

  /** Adds what the other has sent the node to what we have. */
  describe(report: Report, nowMs: number): void {
    // With Redis, we may have changes that it has yet to hear of.
    const isUpToDate =
      report.kind === "lesson" && !this.fleet.hasOtherSites && this.isPassingOn(nowMs);
    report.acked = isUpToDate ? Infinity : Math.max(report.acked, this.passedOn.stamp);
    report.ackedMs = isUpToDate ? Infinity : Math.max(report.ackedMs, this.passedOn.atMs);
  }

  /** Follows what the other passes on, which takes it `delayMs`. Returns when to call again. */
  follow(delayMs: number, nowMs: number): number {
    if (!this.isPassingOn(nowMs)) return Infinity;
    if (nowMs >= this.passing.atMs + delayMs) {
      this.passedOn = this.passing;
      if (this.fleet.stamp > this.passing.stamp)
        this.passing = { stamp: this.fleet.stamp, atMs: nowMs };
    }
    return this.passing === this.passedOn ? Infinity : this.passing.atMs + delayMs;
  }

  /** Whether a probe may yet end the hold. */
  get watchesChanges(): boolean {
    return !this.hasProbed && this.holdUntilMs > -Infinity;
  }

  /** Whether we cannot have made a write of that time. */
  isSinceParting(writtenMs: number): boolean {
    return writtenMs > this.lostMs + SLACK_MS;
  }

  /** Takes the time of a change that a sidecar would have passed on to the cluster table. */
  noteChange(table: object, changedMs: number): void {
    if (!this.copied.has(table) || (this.stage === "over" && this.lacksChange)) return;
    this.changedMs = Math.max(this.changedMs, changedMs);
  }

  noteWrite(writtenMs: number): void {
    this.writtenMs = Math.max(this.writtenMs, writtenMs);
  }

  /** For a copy that has no time. */
  noteCount(count: number): void {
    this.checksum = (this.checksum + count) >>> 0;
  }

  /** Returns whether to ask for a lesson now, as the probe. */
  beginsProbe(nowMs: number): boolean {
    if (this.stage !== "over" || !this.watchesChanges || !this.lacksChange) return false;
    if (nowMs < this.changedMs + SLACK_MS || !this.holdsOutput(nowMs)) return false;
    this.stage = "probe";
    return (this.hasProbed = true);
  }

  /** For a node that has no tables, so that nothing of ours is staler than they are. */
  release(): void {
    this.isComplete = false;
    this.holdUntilMs = -Infinity;
  }

  /** Returns whether to ask for another at once. */
  lessonEnded(end: LessonEnd, isComplete: boolean, nowMs: number): boolean {
    const hasSameCounts = this.checksum === this.lastChecksum;
    this.lastChecksum = this.checksum;
    this.checksum = 0;
    if (this.stage === "probe" && end === "finished" && hasSameCounts && this.lacksChange) {
      // That goes for the quiet nodes too, and for those that are still to dial.
      this.fleet.aloneUntilMs = nowMs + MAX_HOLD_MS;
    }
    if (this.stage === "firstLesson") {
      this.isComplete = isComplete;
      if (this.isSeen) {
        this.stage = "secondLesson";
        return true;
      }
    }
    this.stage = "over";
    if (end === "finished") this.node.readMs = Math.min(this.node.readMs, nowMs);
    const holdUntilMs = this.isSeen ? nowMs + MAX_HOLD_MS : -Infinity;
    this.holdUntilMs = Math.min(this.holdUntilMs, holdUntilMs);
    return false;
  }

  /** Whether our sums, tags and shared entries may still be older than the node's. */
  holdsOutput(nowMs: number): boolean {
    if (!this.isSeen || nowMs >= this.holdUntilMs) return false;
    if (this.stage !== "over") return true;
    const { hasHeardAll, aloneUntilMs } = this.fleet;
    if (!hasHeardAll && nowMs >= aloneUntilMs && this.awaitsNodes(nowMs)) return true;
    this.holdUntilMs = -Infinity;
    return false;
  }

  private get lacksChange(): boolean {
    return this.changedMs > this.writtenMs + SLACK_MS;
  }

  private awaitsNodes(nowMs: number): boolean {
    // With no memory of this node, we cannot know how many more are to come.
    if (this.lostMs === -Infinity && nowMs < this.fleet.firstContactMs + REDIAL_MS) return true;
    for (const node of this.fleet.nodes) {
      const isAwaited = node.isConnected
        ? node.readMs === Infinity
        : !node.isElsewhere && node.positions.lostMs > this.lostMs - MAX_HOLD_MS;
      if (isAwaited) return true;
    }
    return false;
  }
}
