/**
 * Receives the updates of one table of one connection: tells how fresh each is, hands it to the
 * table's binding, and remembers what to acknowledge.
 *
 * HAProxy numbers entries from one counter, and adds 2^31 for those that it only learned. So the top
 * bit of an ID splits them into two kinds, and the other 31 give their order.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import { UNTIMED, type Entry } from "../../protocol/entry.js";
import type { UpdateSink } from "../../protocol/peer.js";
import { madeAt } from "../merge/order.js";
import { Report, type ReportKind } from "../merge/report.js";
import { Doubts } from "../resync/doubts.js";
import { SLACK_MS } from "../resync/verdict.js";
import { IGNORED, type Binding } from "./binding.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Table } from "../store/catalog.js";
import type { Resync } from "../resync/resync.js";

export interface LessonState {
  readonly node: FleetNode;
  readonly resync: Resync;
  readonly hasTimedUpdates: boolean;
  updated(nowMs: number): void;
  changed(table: Table, nowMs: number): void;
}

export const NO_ID = -1;

/** Halfway to the top bit, so that it is seen in good time. */
const HIGH_ID = 2 ** 30;

/** Per connection. Past this counts are not added up, and past twice as many nothing waits. */
const MAX_DOUBTS = 32_768;

const report = new Report();

function isAfter(id: number, other: number): boolean {
  return (id - other) << 1 > 0;
}

export class Inbox implements UpdateSink {
  binding: Binding = IGNORED;
  received = 0;
  acknowledgedId = NO_ID;
  private readonly doubts: Doubts;
  private liveId = NO_ID;
  /** The last lesson's ID to acknowledge, until a live update follows it. */
  private taughtId = NO_ID;
  /** The newest ID of the last lesson, by top bit, until the node's updates have moved past it. */
  private readonly lessonIds = [NO_ID, NO_ID];
  private firstLessonEndMs = Infinity;
  private hasLessonBegun = false;
  private lessonSize = 0;

  constructor(
    readonly tableId: number,
    readonly definition: TableDefinition,
    private readonly state: LessonState,
  ) {
    this.doubts = new Doubts(definition);
  }

  /**
   * The ID to acknowledge. It must not be that of a learned entry: HAProxy would resume from there,
   * and send our own writes back as if they were its changes. A lesson does not say which are, so its
   * IDs count only if none has the top bit and the node's own have not been seen to reach it. Any
   * other lesson is followed by the node's unacknowledged changes, and those are acknowledged.
   */
  get lastId(): number {
    if (this.doubts.size > 0) return NO_ID;
    const isSafe =
      this.taughtId !== NO_ID && this.lessonIds[1] === NO_ID && !this.state.node.hasHighIds;
    return isSafe ? this.taughtId : this.liveId;
  }

  /** An entry is numbered anew only once a peer has had it, so a new process has used few IDs. */
  get looksNew(): boolean {
    const [own, learned] = this.lessonIds;
    return own !== NO_ID && own <= this.lessonSize && learned === NO_ID;
  }

  /** A busy process uses IDs for its touches too, so this is no guide beside a sidecar that restores it. */
  get made(): number {
    if (this.state.resync.twin.isSeen || this.state.node.isElsewhere) return 0;
    return Math.max(...this.lessonIds.map((id) => (id === NO_ID ? 0 : id & 0x7fff_ffff)));
  }

  lessonRequested(): void {
    this.hasLessonBegun = false;
    this.taughtId = NO_ID;
  }

  updateAll(ids: Int32Array, entries: readonly Entry[], count: number, nowMs: number): void {
    this.binding.preview?.(entries, count);
    for (let at = 0, to = count; at < count;) {
      const next = this.isLive ? (this.binding.touch?.(entries, at, to, nowMs) ?? at) : at;
      // Where runs stop early, as for one hot key, to look over all the rest each time is quadratic.
      to = Math.min(count, next + 2 * (next - at) + 2);
      if (next === at) {
        this.update(ids[at] >>> 0, entries[at], nowMs);
        at++;
        continue;
      }
      this.received += next - at;
      this.state.updated(nowMs);
      this.noteLive(ids[next - 1] >>> 0);
      at = next;
    }
    if (this.binding.table) this.state.changed(this.binding.table, nowMs);
  }

  update(updateId: number, entry: Entry, nowMs: number): void {
    this.received++;
    const { state } = this;
    state.updated(nowMs);
    const { resync } = state;
    if (resync.isReading && (entry.ttlMs !== UNTIMED || !state.hasTimedUpdates)) {
      report.kind = this.inLesson(updateId, entry, nowMs);
    } else {
      this.noteLive(updateId);
      // What precedes the first lesson is whatever the node changed while it was away.
      report.kind = resync.isListed ? this.afterLesson(updateId, entry, nowMs) : "undated";
    }
    const isLesson = report.kind === "lesson";
    report.isLearned = isLesson && updateId >>> 31 === 1;
    report.madeMs = isLesson ? this.dateOf(entry, nowMs) : nowMs;
    const waits = !resync.verdict && this.waits(entry, nowMs);
    resync.describe(report, false, nowMs);
    if (!waits) this.binding.report(entry, report, nowMs);
    else if (report.kind === "live") this.binding.takeTags?.(entry, report, nowMs);
  }

  /** Calls back with each report that waits for the verdict. */
  eachDoubt(visit: (entry: Entry, arrivedMs: number) => void): void {
    this.doubts.each(report, visit);
  }

  takeTags(): void {
    this.eachDoubt((entry, arrivedMs) => {
      this.state.resync.describe(report, false, arrivedMs);
      this.binding.takeTags?.(entry, report, arrivedMs);
    });
  }

  resolveDoubts(): void {
    this.eachDoubt((entry, arrivedMs) => {
      this.state.resync.describe(report, true, arrivedMs);
      // Whatever became of its other tables, no entry of this one was touched again after we had it.
      if (report.verdict === "unsure" && this.definition.expireMs > 0 && this.looksNew)
        report.sentMs = -Infinity;
      this.binding.report(entry, report, arrivedMs);
    });
    this.doubts.clear();
  }

  /** Whether no update can be part of a lesson, or a repeat that follows one. */
  private get isLive(): boolean {
    const { resync } = this.state;
    const { lessonIds } = this;
    return (
      resync.isTeaching && !resync.isReading && lessonIds[0] === NO_ID && lessonIds[1] === NO_ID
    );
  }

  private noteLive(updateId: number): void {
    this.liveId = updateId;
    this.taughtId = NO_ID;
    if (updateId >= HIGH_ID) this.state.node.hasHighIds = true;
  }

  /** Without `expire`, what a node has only learned yields to what one has made, and a stranger's to all. */
  private dateOf({ ttlMs }: Entry, nowMs: number): number {
    const { expireMs } = this.definition;
    if (expireMs > 0 || !report.isLearned) return madeAt(ttlMs, expireMs, nowMs);
    return this.state.resync.twin.lostMs === -Infinity ? -Infinity : nowMs - SLACK_MS;
  }

  /** Returns whether the report has to wait for the verdict. */
  private waits(entry: Entry, nowMs: number): boolean {
    const { doubts } = this;
    const { resync } = this.state;
    const { evidence } = resync;
    resync.heard(nowMs);
    const weight = this.binding.weigh(entry, report, nowMs);
    // By now the entry may have been restored by another sidecar, with our part in it.
    if (evidence.isTesting) return doubts.has(entry);
    const isDoubtful = weight === "change" || (weight === "count" && evidence.mayAddCounts);
    if (resync.doubts >= MAX_DOUBTS) evidence.ruleOutAdding();
    const isWaiting = isDoubtful && resync.doubts < 2 * MAX_DOUBTS;
    const { size } = doubts;
    if (isWaiting) doubts.put(entry, report, nowMs);
    else doubts.delete(entry);
    resync.doubts += doubts.size - size;
    return isWaiting;
  }

  private inLesson(updateId: number, entry: Entry, nowMs: number): ReportKind {
    const { ttlMs } = entry;
    const { resync, node } = this.state;
    // Not at our request: the repeats that follow the last lesson may still be on their way then.
    if (!this.hasLessonBegun) {
      this.hasLessonBegun = true;
      this.lessonIds.fill(NO_ID);
      this.firstLessonEndMs = Infinity;
      this.lessonSize = 0;
    }
    this.lessonSize++;
    const half = updateId >>> 31;
    if (this.lessonIds[half] === NO_ID || isAfter(updateId, this.lessonIds[half])) {
      this.taughtId = this.lessonIds[half] = updateId;
    }
    if (ttlMs === UNTIMED) return "undated";
    if (this.definition.expireMs > 0)
      this.firstLessonEndMs = Math.min(this.firstLessonEndMs, nowMs + ttlMs);
    const mayBeLearned = half === 1 || node.hasHighIds;
    if (mayBeLearned && resync.twin.stage !== "over" && !resync.evidence.isTesting)
      this.binding.inspect?.(entry, nowMs);
    return "lesson";
  }

  /** After a lesson the node sends its unacknowledged changes again, untimed, under the same IDs. */
  private afterLesson(updateId: number, { ttlMs }: Entry, nowMs: number): ReportKind {
    const lessonId = this.lessonIds[updateId >>> 31];
    if (lessonId === NO_ID || ttlMs !== UNTIMED) return "live";
    if (!isAfter(updateId, lessonId)) return nowMs < this.firstLessonEndMs ? "undated" : "repeat";
    this.lessonIds.fill(NO_ID);
    return "live";
  }
}
