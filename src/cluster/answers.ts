/**
 * Decides how much to publish for the sidecars that have asked for everything.
 *
 * Each sidecar answers for its own nodes. What all of them hold alike, the shared entries, the tags
 * and the parts of absent nodes, is left to the one with the lowest ID, if that was asked in the
 * same round. Messages have one order, so by its end that one has all of ours that the asker missed.
 */
import type { Publisher } from "../records/publisher.js";
import type { Remote } from "./remote.js";

/** By then a donor that had missed our messages, as a newcomer joined, has said so. */
const NEWCOMER_MS = 5000;

export class Answers {
  /** Those whose request has not been answered in full. */
  private readonly waiting = new Set<Remote>();
  /** Until when each may lack what we have, since it was left to a donor that may have lacked it too. */
  private doubtedUntilMs = new WeakMap<Remote, number>();
  /** Those of them for whom the rows have yet to begin. */
  private readonly asking = new Set<Remote>();

  constructor(
    private readonly publisher: Publisher,
    private readonly remotes: ReadonlyMap<string, Remote>,
    private readonly identity: { readonly id: string },
  ) {}

  get isOpen(): boolean {
    return this.asking.size > 0 || this.publisher.isRepublishing;
  }

  requested(from: Remote, nowMs: number): void {
    if (!this.isOpen) this.waiting.clear();
    this.waiting.add(from);
    this.doubtedUntilMs.set(from, from.progress ? Infinity : nowMs + NEWCOMER_MS);
    this.asking.add(from);
    this.publisher.repeatClears();
  }

  /** Comes before rows are published. Returns whether the answer may go on. */
  advance(nowMs: number): boolean {
    const { waiting, asking, remotes } = this;
    if (!this.isOpen) waiting.clear();
    for (const its of waiting) if (remotes.get(its.header.id) !== its) waiting.delete(its);
    const ready = [...asking].filter((its) => !its.isAsking || !its.isHeard(nowMs));
    for (const its of ready) asking.delete(its);
    if (ready.length > 0) this.begin(ready, nowMs);
    // What they miss meanwhile must stay little enough to be sent again.
    return waiting.size === 0 || [...waiting].some((its) => its.isHeard(nowMs));
  }

  private begin(ready: readonly Remote[], nowMs: number): void {
    const { id } = this.identity;
    const donors = [...this.remotes.values()].filter(
      (its) =>
        its.header.id < id &&
        its.progress &&
        // The earlier release does not wait for the end of the round.
        !its.isOlder &&
        !this.waiting.has(its) &&
        nowMs >= (this.doubtedUntilMs.get(its) ?? 0) &&
        its.isHeard(nowMs),
    );
    const hasDonor = donors.some(({ header }) => ready.every((its) => its.hasAsked(header.id)));
    this.publisher.republish(hasDonor ? "own" : "all");
    if (!hasDonor) this.doubtedUntilMs = new WeakMap();
  }
}
