/**
 * Decides when to ask other sidecars for everything, and when they may answer.
 *
 * A request brings the clears at once. Requests come in rounds, and the rows wait for the end of the
 * round, when it is known who else was asked and can share the answer.
 */
import type { Remote } from "./remote.js";

/** Two statuses, so every sidecar that is there has been heard. */
const ROUND_MS = 1000;
/** On a channel that keeps losing, an answer to each gap would make more gaps. */
const PAUSE_MS = 500;

interface Round {
  /** The number of its first request. */
  readonly first: number;
  readonly sinceMs: number;
  /** Those whose status has come since. */
  readonly heard: Set<Remote>;
}

export class Requests {
  /** The number of the first request in the last round, or 0 while one is open. */
  roundFrom = 0;
  /** One count for all, so that a sidecar that we had given up never sees a number twice. */
  private count = 0;
  private round: Round | undefined;

  constructor(
    private readonly remotes: ReadonlyMap<string, Remote>,
    private readonly identity: { readonly id: string },
  ) {}

  nextNumber(): number {
    return ++this.count;
  }

  /** The request leaves with the next status. */
  ask(remote: Remote, nowMs: number): void {
    remote.requests = this.nextNumber();
    remote.hasGap = false;
    this.round ??= { first: remote.requests, sinceMs: nowMs, heard: new Set() };
    this.roundFrom = 0;
  }

  /** Takes note of a status that has just been applied. Returns whether ours is due. */
  heard(from: Remote, isFirst: boolean): boolean {
    const { remotes, round } = this;
    const before = from.listed;
    from.listed = new Map();
    for (const { id } of from.status?.progress ?? []) {
      if (id === this.identity.id) continue;
      from.listed.set(id, remotes.get(id)?.isComplete ?? before.get(id) ?? false);
    }
    // It left the nodes of that one out of its answer, and now speaks for them.
    for (const [id, hasAnswered] of before)
      from.hasGap ||= !hasAnswered && !from.listed.has(id) && !remotes.get(id)?.isComplete;
    // Its records were skipped until now, and the answer of another may have passed them by.
    from.hasGap ||= isFirst && from.requests < (round?.first ?? Infinity);
    round?.heard.add(from);
    return round !== undefined && this.isWhole(round);
  }

  /** Comes before each status. */
  advance(nowMs: number): void {
    const { remotes } = this;
    for (const remote of remotes.values()) {
      if (!remote.hasGap || nowMs < remote.requestedMs + PAUSE_MS) continue;
      this.ask(remote, nowMs);
      remote.requestedMs = nowMs;
    }
    const { round } = this;
    if (!round || (nowMs < round.sinceMs + ROUND_MS && !this.isWhole(round))) return;
    // The last words of one that is silent may have been lost too.
    for (const remote of remotes.values()) {
      if (
        remote.requests < round.first &&
        remote.heardMs < round.sinceMs &&
        !round.heard.has(remote)
      )
        this.ask(remote, nowMs);
    }
    this.round = undefined;
    this.roundFrom = round.first;
  }

  /** Whether every sidecar that anyone knows has been asked, or has shown that it need not be. */
  private isWhole({ first, heard }: Round): boolean {
    const all = [...this.remotes.values()];
    return (
      all.every((its) => its.status && !its.hasGap && (its.requests >= first || heard.has(its))) &&
      all.every(({ listed }) => listed.keys().every((id) => this.remotes.has(id)))
    );
  }
}
