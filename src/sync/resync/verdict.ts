/**
 * Did the node keep its tables while we were apart? This is decided once per connection, from the
 * keys that this sidecar holds, and every rule goes by it.
 *
 * - kept: it has an entry from before the parting, another sidecar has served it, or it was not away
 *   for long enough to have restarted unnoticed. Its reports are true.
 * - lost: none of that, and it asks for a lesson or lacks what it should hold. What it has set is new,
 *   and where it is sure to have begun from nothing, its counts add to ours.
 * - unsure: neither shows, or a restore is half done. The larger count stands.
 */
import type { LessonEnd } from "../../protocol/peer.js";
import type { Positions } from "../fleet/positions.js";
import { MIN_FULL_ENTRIES } from "../store/copies.js";
import type { Report, Verdict } from "../merge/report.js";

/** How exactly a remaining life dates an entry, and so how long a write may take there and back. */
export const SLACK_MS = 500;

/** By how much the delays of two updates may differ. Hardly any restart is faster. */
const JITTER_MS = 100;

/** A new process asks for a lesson, and takes 5 s to give that up and call its tables complete. */
const SILENT_RESTART_MS = 4500;

/** What the node's cluster tables show of another sidecar's writes since the parting. */
interface Signs {
  readonly isSeen: boolean;
  readonly hasOurKeys: boolean;
}

/** What can be asked of the node's tables once a lesson is over. */
export interface Inquiry {
  /** About how many entries the lesson left out that the node had when we parted, and has not evicted. */
  countLacking(nowMs: number): number;
  /** Writes a few of the sums that the node should have had. Returns whether there were any. */
  beginTest(nowMs: number): boolean;
}

export class Evidence {
  /** A process that had touched an entry by then is the one that we knew, or its heir. */
  readonly heardMs: number;
  /** It asked for a lesson, which only a process without tables does. */
  hasAsked = false;
  /** It has an old entry of its own making, so has not even reloaded. */
  isSameProcess = false;
  private readonly isHalfRestored: boolean;
  /** Whether its counts could be added to ours, should it turn out to have begun empty. */
  private mayAdd: boolean;
  private hasOldEntry = false;
  private oldEntries = 0;
  /** Those with the values that we have, in tables without `expire`. */
  private likeEntries = 0;
  /** One from just before the parting. After a very quick restart, that can be chance. */
  private hasLikeEntry = false;
  private hasLearnedEntry = false;
  /** A shard is not shown all of its sums. So a few are written, to see whether they come back. */
  private test: "notMade" | "made" | "cameBack" = "notMade";

  /** `isElsewhere`: another sidecar has the node, and may have added its counts already. */
  constructor({ heardMs, isOwedRestore }: Positions, isElsewhere: boolean) {
    this.heardMs = heardMs;
    this.isHalfRestored = isOwedRestore;
    this.mayAdd = heardMs > -Infinity && !isOwedRestore && !isElsewhere;
  }

  get mayAddCounts(): boolean {
    return this.mayAdd && !this.hasOldEntry && !this.hasLikeEntry;
  }

  /** Counting twice is worse than losing a count, so a missing entry alone is not enough. */
  get addsCounts(): boolean {
    return this.mayAddCounts && (this.hasAsked || this.test === "cameBack");
  }

  get isTesting(): boolean {
    return this.test !== "notMade";
  }

  /** Takes a local or shared entry. If it has the values that we have, `knownMs` is when we got them. */
  noteEntry({ kind, madeMs, isLearned }: Report, knownMs: number | undefined): void {
    if (kind !== "lesson") return;
    const isOld = madeMs <= this.heardMs - SLACK_MS;
    const isUntouched = knownMs !== undefined && Math.abs(madeMs - knownMs) <= JITTER_MS;
    this.hasOldEntry ||= isOld;
    if (isOld || isUntouched) this.oldEntries++;
    this.hasLikeEntry ||= isUntouched && (isLearned || madeMs <= this.heardMs + JITTER_MS);
    this.hasLearnedEntry ||= isLearned;
    this.isSameProcess ||= isOld && !isLearned;
  }

  /** For what no new process makes by itself: a sum, or most of a table without `expire`. */
  noteOldEntry(): void {
    this.hasOldEntry = true;
  }

  noteLikeEntry(): void {
    this.likeEntries++;
  }

  noteTestEntry(): void {
    this.test = "cameBack";
  }

  /** For when there is more to add up than can be held back. */
  ruleOutAdding(): void {
    this.mayAdd = false;
  }

  /** At the end of a lesson. Returns nothing while an old process may yet hand its tables over. */
  weigh(
    end: LessonEnd,
    twin: Signs,
    tables: Inquiry,
    nowMs: number,
  ): Verdict | "testing" | undefined {
    const isStranger = this.heardMs === -Infinity;
    if (this.isTesting)
      return this.addsCounts || tables.countLacking(nowMs) > 0 ? "lost" : "unsure";
    const isServed = twin.hasOurKeys || (twin.isSeen && isStranger);
    // Old entries that it was given may be the first half of a restore.
    const asGiven = (): Verdict =>
      tables.countLacking(nowMs) > this.oldEntries ? "unsure" : "kept";
    if (isServed && end === "finished" && !this.hasAsked)
      return this.isSameProcess ? "kept" : asGiven();
    if (this.isHalfRestored) return "unsure";
    if (this.hasAsked)
      return isStranger || this.hasOldEntry || this.hasLearnedEntry ? "unsure" : "lost";
    if (end === "partial") return isStranger ? "unsure" : undefined;
    if (this.isSameProcess) return "kept";
    // A full table has the newest keys, which no new process would have all of.
    const { likeEntries } = this;
    if (likeEntries >= MIN_FULL_ENTRIES && tables.countLacking(nowMs) < likeEntries / 4)
      return "kept";
    const isBrief = nowMs < this.heardMs + SILENT_RESTART_MS;
    if (this.hasOldEntry || this.hasLikeEntry || isBrief) return asGiven();
    if (this.mayAdd && tables.beginTest(nowMs)) {
      this.test = "made";
      return "testing";
    }
    return tables.countLacking(nowMs) > 0 ? "lost" : "unsure";
  }
}
