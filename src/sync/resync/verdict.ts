/**
 * Did the node keep its tables while we were apart? This is decided once per connection, from the
 * keys that this sidecar holds, and every rule goes by it.
 *
 * - kept: it has an entry from before the parting, or one that it was given by an old process or by
 *   the other sidecar of a pair. Its reports are true.
 * - lost: it has none, and asks for a lesson or lacks sums that it had. Its counts add to ours.
 * - unsure: neither shows, or a restore is half done. The larger count stands.
 */
import type { LessonEnd } from "../../protocol/peer.js";
import type { Positions } from "../fleet/positions.js";
import type { Report, Verdict } from "../merge/report.js";

/** How exactly a remaining life dates an entry, and so how long a write may take there and back. */
export const SLACK_MS = 500;

/** By how much the delays of two updates may differ. Hardly any restart is faster. */
const JITTER_MS = 100;

/** What the node's cluster tables show of another sidecar's writes since the parting. */
interface Signs {
  readonly isSeen: boolean;
  readonly hasOurKeys: boolean;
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
  /** A shard is not shown all of its sums. So a few are written, to see whether they come back. */
  private test: "notMade" | "made" | "cameBack" = "notMade";

  /** `isElsewhere`: another sidecar has the node, and may have added its counts already. */
  constructor({ heardMs, isOwedRestore }: Positions, isElsewhere: boolean) {
    this.heardMs = heardMs;
    this.isHalfRestored = isOwedRestore;
    this.mayAdd = heardMs > -Infinity && !isOwedRestore && !isElsewhere;
  }

  get mayBeLost(): boolean {
    return this.mayAdd && !this.hasOldEntry;
  }

  get isTesting(): boolean {
    return this.test !== "notMade";
  }

  /** Takes an entry of a lesson. If it has the values that we have, `knownMs` is when we got them. */
  noteEntry({ kind, madeMs, isLearned }: Report, knownMs: number | undefined): void {
    const isUntouched = knownMs !== undefined && Math.abs(madeMs - knownMs) <= JITTER_MS;
    const isOld = madeMs <= this.heardMs + (isUntouched ? JITTER_MS : -SLACK_MS);
    if (kind !== "lesson") return;
    this.hasOldEntry ||= isLearned || isOld;
    this.isSameProcess ||= isOld && !isLearned;
  }

  noteTestEntry(): void {
    this.test = "cameBack";
  }

  /** For when there is more to add up than can be held back. */
  ruleOutLoss(): void {
    this.mayAdd = false;
  }

  /**
   * At the end of a lesson. Returns nothing while it is too early to say: an old process may yet hand
   * its tables over. `beginTest` writes some sums, and returns whether there were any to write.
   */
  weigh(end: LessonEnd, twin: Signs, beginTest: () => boolean): Verdict | "testing" | undefined {
    if (this.isTesting) return this.test === "cameBack" || this.hasAsked ? "lost" : "unsure";
    const isServed = twin.hasOurKeys || (twin.isSeen && this.heardMs === -Infinity);
    if (isServed && end === "finished" && !this.hasAsked) return "kept";
    if (this.isHalfRestored) return "unsure";
    if (this.hasAsked) return this.mayBeLost ? "lost" : "unsure";
    if (end === "partial") return this.heardMs > -Infinity ? undefined : "unsure";
    if (this.hasOldEntry) return "kept";
    if (!this.mayBeLost || !beginTest()) return "unsure";
    this.test = "made";
    return "testing";
  }
}
