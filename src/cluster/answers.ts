/**
 * Decides how much to publish for the sidecars that have asked for everything.
 *
 * Each sidecar answers for its own nodes. What all of them hold alike, the shared entries, the tags
 * and the parts of absent nodes, is left to the one with the lowest ID, if that was asked too.
 */
import type { Publisher } from "../records/publisher.js";
import type { Remote } from "./remote.js";

/** One that joins or returns has heard, and so asked, every other within a status or two. */
const GATHER_MS = 700;

/** By then a donor that had missed our messages, as a newcomer joined, has said so. */
const NEWCOMER_MS = 5000;

export class Answers {
  /** Those whose request has not been answered in full. */
  private readonly waiting = new Set<Remote>();
  /** Until when each may lack what we have, since it was left to a donor that may have lacked it too. */
  private doubtedUntilMs = new WeakMap<Remote, number>();
  /** When to begin at the latest, if that is still to come. */
  private beginMs = Infinity;

  constructor(
    private readonly publisher: Publisher,
    private readonly remotes: ReadonlyMap<string, Remote>,
    private readonly identity: { readonly id: string },
  ) {}

  get isOpen(): boolean {
    return this.beginMs < Infinity || this.publisher.isRepublishing;
  }

  requested(from: Remote, nowMs: number): void {
    if (!this.isOpen) this.waiting.clear();
    this.waiting.add(from);
    this.doubtedUntilMs.set(from, from.progress ? Infinity : nowMs + NEWCOMER_MS);
    this.beginMs = Math.min(this.beginMs, nowMs + GATHER_MS);
    this.publisher.repeatClears();
  }

  /** Comes before rows are published. Returns whether the answer may go on. */
  advance(nowMs: number): boolean {
    const { waiting, remotes } = this;
    if (!this.isOpen) waiting.clear();
    for (const its of waiting) if (remotes.get(its.header.id) !== its) waiting.delete(its);
    if (this.beginMs < Infinity && !this.begin(nowMs)) return false;
    // What they miss meanwhile must stay little enough to be sent again.
    return waiting.size === 0 || [...waiting].some((its) => its.isHeard(nowMs));
  }

  private begin(nowMs: number): boolean {
    const { id } = this.identity;
    const waiting = [...this.waiting];
    const donors = [...this.remotes.values()].filter(
      (its) =>
        its.header.id < id &&
        its.progress &&
        !this.waiting.has(its) &&
        nowMs >= (this.doubtedUntilMs.get(its) ?? 0) &&
        its.isHeard(nowMs),
    );
    // The earlier release would not ask again if the donor failed.
    const hasAsked = (its: Remote, donor: Remote): boolean =>
      !its.isOlder && its.askedMs(donor.header.id) >= its.askedMs(id) - GATHER_MS;
    const hasDonor = donors.some((donor) => waiting.every((its) => hasAsked(its, donor)));
    if (!hasDonor && donors.length > 0 && nowMs < this.beginMs) return false;
    this.publisher.republish(hasDonor ? "own" : "all");
    if (!hasDonor) this.doubtedUntilMs = new WeakMap();
    this.beginMs = Infinity;
    return true;
  }
}
