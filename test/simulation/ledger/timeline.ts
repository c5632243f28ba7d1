/** Who could reach whom, and when: from that follows what a sidecar or a node could know. */
import type { Clock } from "../clock.js";
import type { Process } from "../process.js";
import { COMMIT_MS } from "../site.js";
import type { FakeNode, Sidecar } from "../world.js";
import { entryOf } from "./subject.js";

/** Sites that meet again have caught up with each other after this. */
const CATCH_UP_MS = 4000;
/** A sidecar gathers changes for this long at most before it publishes them. */
const PUBLISH_MS = 100;
/** Another site takes a node for cleared once its sidecar has called it in sync for so long. */
const STATUS_MS = 2500;
/** A node that answered *partial* is asked again within this. */
const ASK_AGAIN_MS = 600;

interface Span {
  readonly fromMs: number;
  toMs: number;
}

/** One connection. */
export interface Meeting extends Span {
  readonly node: FakeNode;
  readonly process: Process;
  readonly sidecar: Sidecar;
  /** When the sidecar knew of its end at the latest. */
  noticedMs: number;
  /** The sidecar had forgotten the node, or may have. */
  readonly followsForgetting: boolean;
  /** What the node's first full lesson proves about its tables. */
  evidence?: "kept" | "lost" | "none";
  taughtMs?: number;
}

/** A sidecar has something from this moment on. */
export interface Source {
  readonly sidecar: Sidecar;
  readonly atMs: number;
  /** Of a clear: how far the sites' clocks may have differed then. */
  readonly skewMs?: number;
}

export class Timeline {
  readonly meetings: Meeting[] = [];
  /** How far the sites' clocks may differ, until they have all met. */
  skewMs = 0;
  private readonly outages = new Map<Sidecar, Span[]>();
  private readonly joins = new Map<Sidecar, number>();
  private readonly links = new Map<Sidecar, Span[]>();

  constructor(
    private readonly clock: Clock,
    /** The longest round trip. */
    readonly crossingMs: number,
    private readonly forgetAfterMs: number,
  ) {}

  get nowMs() {
    return this.clock.nowMs;
  }

  get hasRedis() {
    return this.links.size > 0;
  }

  /** What a report needs to be on a sidecar's disk. */
  get storingMs() {
    return COMMIT_MS + this.crossingMs;
  }

  connected(node: FakeNode, sidecar: Sidecar) {
    const { nowMs } = this;
    const partedMs = (this.last(node, sidecar) ?? this.last(node))?.toMs ?? Infinity;
    const downMs = (this.outages.get(sidecar) ?? [])
      .map(({ fromMs, toMs }) => Math.max(0, toMs - Math.max(fromMs, partedMs)))
      .reduce((sum, spanMs) => sum + spanMs, 0);
    const followsForgetting = nowMs - partedMs - downMs >= this.forgetAfterMs - this.storingMs;
    const span = { fromMs: nowMs, toMs: Infinity, noticedMs: Infinity };
    this.meetings.push({ node, process: node.process, sidecar, followsForgetting, ...span });
  }

  parted(node: FakeNode, sidecar: Sidecar, noticeMs: number) {
    const meeting = this.last(node, sidecar)!;
    meeting.toMs = this.nowMs;
    meeting.noticedMs = this.nowMs + noticeMs;
    return meeting;
  }

  setDown(sidecar: Sidecar, isDown: boolean) {
    this.toggle(
      entryOf(this.outages, sidecar, () => []),
      isDown,
    );
  }

  setLinked(sidecar: Sidecar, isLinked: boolean) {
    entryOf(this.joins, sidecar, () => this.nowMs);
    this.toggle(
      entryOf(this.links, sidecar, () => []),
      isLinked,
    );
  }

  last(node: FakeNode, sidecar?: Sidecar) {
    return this.meetings.findLast((m) => m.node === node && m.sidecar === (sidecar ?? m.sidecar));
  }

  current(node: FakeNode, peer: string) {
    return this.meetings.findLast((m) => m.node === node && m.sidecar.name === peer)!;
  }

  /** From when both sides have had the time to read, restore and acknowledge all. */
  settledMs({ fromMs, process }: Meeting) {
    return Math.max(fromMs, process.inSyncAtMs) + ASK_AGAIN_MS + 4 * this.crossingMs;
  }

  /** Whether the sidecar lived long enough to store what it had at that moment. */
  isStored({ sidecar, atMs }: Source) {
    const outages = this.outages.get(sidecar) ?? [];
    return !outages.some(({ fromMs }) => fromMs >= atMs && fromMs <= atMs + this.storingMs);
  }

  /** Whether the connection lasted for the sidecar to read a lesson, act on it and store that. */
  wasRead({ sidecar, taughtMs = Infinity, toMs }: Meeting) {
    const atMs = taughtMs + 2 * this.crossingMs;
    return atMs < toMs && this.isStored({ sidecar, atMs });
  }

  /** When the sidecar had it for sure, at first hand or through Redis. */
  knownMs(sidecar: Sidecar, sources: readonly Source[]) {
    let firstMs = Infinity;
    for (const { sidecar: source, atMs } of sources) {
      if (source === sidecar) firstMs = Math.min(firstMs, atMs);
      for (const theirs of this.links.get(source) ?? []) {
        for (const own of this.links.get(sidecar) ?? []) {
          const caughtUpMs = Math.max(own.fromMs, theirs.fromMs) + CATCH_UP_MS;
          const dueMs = Math.max(atMs + PUBLISH_MS + this.crossingMs, caughtUpMs);
          if (dueMs <= Math.min(own.toMs, theirs.toMs)) firstMs = Math.min(firstMs, dueMs);
        }
      }
    }
    return firstMs;
  }

  /** When a sidecar had told the node for sure, and stored its answer. */
  reachedMs(node: FakeNode, sources: readonly Source[], by?: Sidecar) {
    let firstMs = Infinity;
    for (const meeting of this.meetings) {
      if (meeting.node !== node || meeting.sidecar !== (by ?? meeting.sidecar)) continue;
      const toldMs = this.knownMs(meeting.sidecar, sources) + 2 * this.crossingMs;
      const dueMs = Math.max(toldMs, this.settledMs(meeting));
      if (dueMs + this.storingMs <= meeting.toMs) firstMs = Math.min(firstMs, dueMs);
    }
    return firstMs;
  }

  /** Whether the node, still to be told of a clear, went to a site that joined later and lacked it too. */
  escaped(node: FakeNode, clear: Source) {
    const toldMs = this.reachedMs(node, [clear]);
    return this.meetings.some(
      ({ node: its, sidecar, fromMs }) =>
        its === node &&
        fromMs < toldMs &&
        (this.joins.get(sidecar) ?? 0) + (clear.skewMs ?? 0) > clear.atMs &&
        this.knownMs(sidecar, [clear]) > fromMs,
    );
  }

  /** A site that has not heard that the node was told of a clear has to tell it again. */
  lastClearedMs(node: FakeNode, clear: Source) {
    const toldMs = this.reachedMs(node, [clear]);
    if (!this.hasRedis) return toldMs;
    const own = this.meetings.filter((meeting) => meeting.node === node);
    const tellers = own
      .filter(({ fromMs, toMs }) => fromMs <= toldMs && toldMs <= toMs)
      .map(({ sidecar }) => ({ sidecar, atMs: toldMs + STATUS_MS }));
    const unaware = own.filter(
      ({ sidecar, fromMs, toMs }) =>
        toMs > clear.atMs &&
        this.knownMs(sidecar, tellers) > Math.max(fromMs - STATUS_MS, toldMs + STATUS_MS),
    );
    return Math.max(
      toldMs,
      ...unaware.map(({ sidecar, toMs }) => Math.min(toMs, this.reachedMs(node, [clear], sidecar))),
    );
  }

  private toggle(spans: Span[], isOpen: boolean) {
    const last = spans.at(-1);
    const wasOpen = last?.toMs === Infinity;
    if (isOpen && !wasOpen) spans.push({ fromMs: this.nowMs, toMs: Infinity });
    if (wasOpen && !isOpen) last.toMs = this.nowMs;
  }
}
