/** A node's shared table: what wins in its reports goes to the other nodes. */
import { sameFields, type TableDefinition } from "../../protocol/definition.js";
import { UNTIMED, type Entry } from "../../protocol/entry.js";
import { Bitset } from "../../table/bitset.js";
import type { Cursor } from "../../table/change-log.js";
import { NONE } from "../../table/rows.js";
import { SELF } from "../fleet/fleet.js";
import { EntryRules, type Circumstances } from "../merge/entry-rules.js";
import type { Report } from "../merge/report.js";
import { Census, type Numbering } from "../resync/census.js";
import { Guard } from "../resync/guard.js";
import type { SharedTable } from "../store/shared-table.js";
import { endOfUpdate, ttlUntil } from "../values/lifetime.js";
import { EMPTY } from "../values/marks.js";
import type { Projection } from "../values/projection.js";
import type { Ender } from "./endings.js";
import { Lingering } from "../store/lingering.js";
import type { KeySlice } from "../../table/key-index.js";
import { fills } from "../store/copies.js";
import { likelyRows, type Binding, type Weight, type Wire } from "./binding.js";
import { outgoing, type Sender } from "./outbox.js";

export class SharedBinding implements Binding, Ender {
  private readonly input: Projection;
  private readonly output: Projection;
  private readonly sender: Sender;
  private readonly cursor: Cursor;
  private readonly nodeId: number;
  private readonly expireMs: number;
  private readonly rules: EntryRules;
  private readonly census: Census;
  private readonly how: Circumstances = {
    isGuarded: false,
    isWriting: false,
    wasHeld: false,
    isFull: false,
  };
  private readonly lingering: Lingering;
  /** Rows that the node is to be sent although it wrote them last. */
  private readonly corrections = new Bitset();
  private guard: Guard | undefined;
  private readonly firstStamp: number;

  constructor(
    readonly table: SharedTable,
    definition: TableDefinition,
    private readonly wire: Wire,
    private readonly relays: boolean,
    private readonly size: number | undefined,
  ) {
    const { rows } = table;
    const views = table.viewsOf(definition.fields);
    this.input = views.input;
    this.output = views.output;
    const isWhole = sameFields(views.sentFields, definition.fields);
    this.sender = wire.senderFor(
      isWhole ? definition : { ...definition, fields: views.sentFields },
    );
    this.cursor = table.changes.open(wire.node.id);
    this.guard = new Guard(rows, {
      endOf: (row) => table.ends.get(row),
      isFor: () => true,
      evicted: () => wire.resync.evictedFrom(definition.name),
      wasHeld: (row) =>
        (table.originOf(row) === this.nodeId && !table.isMixed(row)) ||
        table.arrivals.touchedMs(table.ends.get(row)) < wire.node.positions.sentMs,
      mayRepeat: () => true,
    });
    this.lingering = new Lingering(definition.expireMs, this);
    table.lingerings.add(this.lingering);
    this.nodeId = wire.node.id;
    this.firstStamp = wire.context.fleet.stamp;
    this.expireMs = definition.expireMs;
    const { node, context, eraser } = wire;
    this.rules = new EntryRules(table, views, this.expireMs, node, context, eraser, relays);
    this.census = new Census(rows, this.expireMs, wire.resync.evidence, size);
  }

  get isCaughtUp(): boolean {
    return this.table.changes.isCaughtUp(this.cursor);
  }

  preview(entries: readonly Entry[], count: number): void {
    this.table.index.locate(entries, count, likelyRows);
  }

  weigh(entry: Entry, report: Report, nowMs: number): Weight {
    const { table, input } = this;
    const row = this.find(entry, nowMs);
    if (row === NONE) {
      const needsDate = report.kind === "undated" && this.rules.hasOtherMark(entry, row);
      return table.clears || needsDate ? "change" : "plain";
    }
    // Any new process makes blank entries, but not learned ones.
    const isTelling = !input.isBlank(entry) || (report.isLearned && this.expireMs === 0);
    const isAsKnown = isTelling && input.equals(entry, row, nowMs);
    this.census.note(row, report, isAsKnown ? table.ends.get(row) : undefined, table.size);
    return this.rules.hasOtherMark(entry, row) || input.hasLess(entry, row, nowMs)
      ? "change"
      : "plain";
  }

  countLacking(numbering: Numbering, nowMs: number): number {
    const { table } = this;
    // What an operator has set may belong to another shard, which alone is shown it.
    return this.census.countLacking(
      (row) => (table.originOf(row) === SELF ? undefined : table.ends.get(row)),
      numbering,
      nowMs,
    );
  }

  touch(entries: readonly Entry[], from: number, to: number, nowMs: number): number {
    const { table, rules } = this;
    if (this.guard || !rules.takesTouches) return from;
    const run = likelyRows;
    const endMs = endOfUpdate(UNTIMED, this.expireMs, nowMs);
    const mayBegin = table.hasRoom && !table.clears && !this.wire.endings.isWriting;
    let end = this.firstChange(entries, from, to, mayBegin);
    if (end === from) return from;
    end = table.index.confirm(entries, run, from, end);
    end = table.ends.firstFixed(run, from, end, endMs, nowMs);
    end = this.beginAll(entries, from, end, endMs, nowMs);
    if (end === from) return from;
    this.input.storeAll(entries, run, from, end, nowMs);
    table.renewAll(run, from, end, this.nodeId, endMs, this.sender.isWriting);
    this.lingering.renewedAll(run, from, end);
    return end;
  }

  report(entry: Entry, report: Report, nowMs: number): void {
    const { guard, how } = this;
    let row = this.find(entry, nowMs);
    const { endings } = this.wire;
    if (row === NONE) {
      row = this.rules.insert(entry, report, nowMs);
      if (row === NONE) {
        if (this.hasOutlasted(entry, report)) endings.add(this, entry);
        return;
      }
      guard?.note(row, true);
      this.noteCopy(entry, row, report, false, nowMs);
      if (this.sender.isWriting && endings.isCrossing(this.table, entry)) {
        this.send(row, nowMs);
        endings.prolong(this.table, entry);
      }
      // The zeros of a clear may be on their way.
      if (
        this.sender.isWriting &&
        this.table.clears?.isOwed(entry, this.wire.node.positions.cleared, nowMs)
      )
        this.correct(row);
      return;
    }
    how.isWriting = this.sender.isWriting;
    // A node that has kept its tables means its lifts, even if it is owed rows from elsewhere.
    const hasKept = this.wire.resync.hasKeptTables || report.verdict === "kept";
    how.isGuarded = guard !== undefined && !hasKept && guard.protects(row);
    how.isGuarded ||= how.isWriting && endings.isCrossing(this.table, entry);
    how.wasHeld = guard?.holds(row) ?? false;
    // It has shown the row since those changes, whoever sent it.
    if (how.wasHeld && this.wire.resync.hasKeptTables)
      report.acked = Math.max(report.acked, this.firstStamp);
    how.isFull = fills(this.table.size, this.size);
    const wasLate = this.lingering.isLate(row);
    const outcome = this.rules.update(entry, row, report, how, nowMs);
    this.noteCopy(entry, row, report, wasLate, nowMs);
    guard?.note(row, outcome !== "lacked");
    // A mark cannot wait for its turn: the other sidecar of a pair may read the node before then.
    const isLeftToRestore = guard?.hasBegun === false && this.table.marks.ofRow(row) === EMPTY;
    if (outcome !== "held" && !isLeftToRestore) this.correct(row);
  }

  takeTags(entry: Entry, report: Report, nowMs: number): void {
    const row = this.find(entry, nowMs);
    if (row === NONE || !this.input.hasLess(entry, row, nowMs)) this.report(entry, report, nowMs);
  }

  sendChanges(budget: number, nowMs: number): number {
    const { table } = this;
    let count = 0;
    for (; count < budget; count++) {
      const row = table.changes.read(this.cursor);
      if (row === NONE) break;
      const origin = table.originOf(row);
      const isOwed = this.relays ? origin !== this.nodeId || table.isCrossed(row) : origin === SELF;
      if (isOwed || this.corrections.has(row)) this.send(row, nowMs);
      this.corrections.delete(row);
    }
    return count;
  }

  backlog(limit: number): number {
    return this.table.changes.backlog(this.cursor, limit);
  }

  restore(budget: number, nowMs: number): boolean {
    const { guard } = this;
    if (!guard) return false;
    for (let count = 0; count < budget && !guard.isDone; count++) {
      const row = guard.next(nowMs);
      if (row === NONE) continue;
      if (guard.holds(row)) this.table.noteCrossed(row);
      this.send(row, nowMs);
    }
    return !guard.isDone;
  }

  resend(row: number, nowMs: number): void {
    this.send(row, nowMs);
  }

  settle(): void {
    this.guard = undefined;
  }

  close(): void {
    this.table.changes.close(this.cursor);
    this.table.lingerings.delete(this.lingering);
  }

  outlasted(row: number): void {
    this.table.index.readKey(row, outgoing);
    this.wire.endings.add(this, outgoing);
  }

  end(key: KeySlice): boolean {
    this.table.index.select(key);
    if (this.table.index.find() !== NONE) return false;
    this.sender.sendZeros(key);
    return true;
  }

  private firstChange(
    entries: readonly Entry[],
    from: number,
    to: number,
    mayBegin: boolean,
  ): number {
    for (let at = from; at < to; at++) {
      const row = likelyRows[at];
      if (entries[at].ttlMs !== UNTIMED) return at;
      if (row === NONE ? !mayBegin : !this.rules.isTouch(entries[at], row)) return at;
    }
    return to;
  }

  /** Makes the rows that the run lacks. Returns where it met a key that has got one meanwhile. */
  private beginAll(
    entries: readonly Entry[],
    from: number,
    to: number,
    endMs: number,
    nowMs: number,
  ): number {
    const { table } = this;
    for (let at = from; at < to; at++) {
      if (likelyRows[at] !== NONE) continue;
      table.index.select(entries[at]);
      if (table.index.find() !== NONE) return at;
      likelyRows[at] = table.begin(this.nodeId, endMs);
      this.rules.beginLive(entries[at], likelyRows[at], nowMs);
    }
    return to;
  }

  /** Whether a lesson's entry has ended, and rules still find something in it. */
  private hasOutlasted(entry: Entry, { kind, isLearned }: Report): boolean {
    if (kind !== "lesson" || entry.ttlMs > 0 || this.expireMs === 0) return false;
    const { input } = this;
    if (this.rules.hasOtherMark(entry, NONE)) return true;
    return isLearned && !input.isBlank(entry) && !input.hasConnections(entry);
  }

  /** Notes whether the node's copy will outlast the row. `wasLate`: that was known before the report. */
  private noteCopy(
    entry: Entry,
    row: number,
    report: Report,
    wasLate: boolean,
    nowMs: number,
  ): void {
    const { table, lingering } = this;
    if (report.kind !== "live" && report.kind !== "lesson") return;
    const endMs = table.ends.get(row);
    let writtenMs = report.madeMs;
    if (report.kind === "lesson") {
      if (report.isLearned) writtenMs = Math.max(writtenMs, this.wire.node.positions.restoredMs);
      const setMs = table.versions.get(row) - this.wire.context.clock.offsetMs;
      if (table.originOf(row) === SELF)
        writtenMs = Math.max(writtenMs, table.versions.hasColumn ? setMs : nowMs);
    }
    const isLate = lingering.outlasts(writtenMs, endMs) || (wasLate && entry.ttlMs !== UNTIMED);
    lingering.absent(row);
    lingering.shown(row, isLate);
  }

  /** Leaves the key selected. */
  private find(entry: Entry, nowMs: number): number {
    const { table } = this;
    table.index.select(entry);
    const row = table.index.find();
    if (row === NONE || table.ends.get(row) > nowMs) return row;
    table.expire(row);
    return NONE;
  }

  private correct(row: number): void {
    this.corrections.add(row);
    this.table.changes.repeat(this.cursor, row);
  }

  private send(row: number, nowMs: number): void {
    const { table } = this;
    const origin = table.originOf(row);
    if (!table.hasRelayed && (origin !== this.nodeId || table.isMixed(row))) {
      // The origin's list may yet show that this table is one to sum.
      if (this.wire.context.fleet.withId(origin)?.isListing) {
        table.withhold(row);
        return;
      }
      table.hasRelayed = true;
    }
    table.index.readKey(row, outgoing);
    outgoing.ttlMs = ttlUntil(table.ends.get(row), nowMs);
    this.lingering.written(row, outgoing.ttlMs);
    this.output.load(row, outgoing, nowMs);
    this.sender.send();
  }
}
