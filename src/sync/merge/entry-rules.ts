/**
 * Decides what a node's report does to a shared table's entry. What is set in it, its mark, goes by
 * the order of changes. Counts and the lifetime go with the latest touch.
 */
import type { Entry } from "../../protocol/entry.js";
import { NONE } from "../../table/rows.js";
import { SELF, type FleetNode } from "../fleet/fleet.js";
import type { Context } from "../store/context.js";
import type { SharedTable } from "../store/shared-table.js";
import { endOfUpdate, isSameEnd, lifeOf } from "../values/lifetime.js";
import type { EntryViews } from "../values/entry-views.js";
import { EMPTY, type EntryMarks } from "../values/marks.js";
import type { Projection } from "../values/projection.js";
import { beginEntry, redateEntry, replaceEntry } from "./changes.js";
import type { Eraser } from "./eraser.js";
import { NEVER_SET, nextVersion, versionOf, wins } from "./order.js";
import { ANY_NODE, Pasts, WHOLE_ENTRY } from "./pasts.js";
import type { Report } from "./report.js";

/** Whether the node holds the row afterwards, lacks it, or is about to lose it to a write of ours. */
export type Outcome = "held" | "lacked" | "crossed";

/** What the binding knows about one report. Reused. */
export interface Circumstances {
  /** The node may have lost the entry, so a lower count or an empty tag is not meant. */
  isGuarded: boolean;
  /** Some write of ours to this table is not acknowledged. */
  isWriting: boolean;
  /** The node has shown on this connection that it had the row. */
  wasHeld: boolean;
  /** Its table is known to be full. */
  isFull: boolean;
}

export class EntryRules {
  private readonly input: Projection;
  private readonly marks: EntryMarks;
  private readonly pasts: Pasts;
  private readonly tallies: Projection;

  constructor(
    private readonly table: SharedTable,
    { input, marks, tallies }: EntryViews,
    private readonly expireMs: number,
    private readonly node: FleetNode,
    private readonly context: Context,
    private readonly eraser: Eraser,
    /** If not, the nodes peer with each other, and each is taken to have what any has set. */
    private readonly relays: boolean,
  ) {
    this.input = input;
    this.marks = marks;
    this.pasts = new Pasts(table.history, WHOLE_ENTRY, context);
    this.tallies = tallies;
  }

  /** `row` may be `NONE`. */
  hasOtherMark(entry: Entry, row: number): boolean {
    return this.marks.ofEntry(entry) !== (row === NONE ? EMPTY : this.marks.ofRow(row));
  }

  /** For a key that has no row, and is selected in the index. Returns the new row, or `NONE`. */
  insert(entry: Entry, report: Report, nowMs: number): number {
    const { table, node, context } = this;
    const endMs = endOfUpdate(entry.ttlMs, this.expireMs, nowMs);
    if (report.kind === "repeat" || endMs <= nowMs) return NONE;
    const mark = this.marks.ofEntry(entry);
    const clearVersion = table.clears?.versionOf(entry) ?? 0;
    const version = versionOf(context.clock, report.madeMs, nowMs, clearVersion);
    if (table.clears && this.isCleared(entry, mark, wins(version, clearVersion), report, nowMs))
      return NONE;
    const row = table.insert(nowMs);
    this.begin(entry, row, mark, version, clearVersion, report.madeMs < nowMs);
    this.input.store(entry, row, nowMs);
    table.commit(row, node.id, endMs);
    return row;
  }

  /** Dates the new row of a live report, in a table without clears. */
  beginLive(entry: Entry, row: number, nowMs: number): void {
    const version = nextVersion(this.context.clock, nowMs, 0);
    this.begin(entry, row, this.marks.ofEntry(entry), version, 0, false);
  }

  /** Whether the node has had every change, so that a live report can be a mere touch. */
  get takesTouches(): boolean {
    const { history, clears } = this.table;
    const { acked, cleared } = this.node.positions;
    return history.lastStamp <= acked && !clears?.isOwedTo(cleared) && !this.datesEveryTouch;
  }

  /** Whether it only counts, as nearly all do. */
  isTouch(entry: Entry, row: number): boolean {
    return this.marks.areSame(entry, row);
  }

  update(entry: Entry, row: number, report: Report, how: Circumstances, nowMs: number): Outcome {
    const { table, node, marks, input } = this;
    const heldMark = marks.ofRow(row);
    let mark = marks.ofEntry(entry);
    const isOwed = this.eraser.isOwed(table, entry, node, report, nowMs);
    const mayBeOurZeros = mark === EMPTY && report.sentMs === Infinity;
    if ((isOwed && (mark === heldMark || mayBeOurZeros)) || this.isPast(entry, mark, report))
      return "lacked";

    const isNew =
      mark === EMPTY && heldMark !== EMPTY && !how.wasHeld && !this.hasHadMark(entry, row, report);
    const wasRemade = mark !== heldMark && this.wasRemade(entry, row, report, how, nowMs);
    const hasKept = (how.isGuarded || isNew || wasRemade) && input.keepLarger(entry, row, nowMs);
    if (hasKept) mark = marks.ofEntry(entry);
    else if (mark === heldMark && mark !== EMPTY) this.setAgain(entry, row, report, nowMs);
    const isOwn = table.originOf(row) === node.id;
    const isCrossed = how.isWriting && (!isOwn || table.isCrossed(row));
    let endMs = endOfUpdate(entry.ttlMs, this.expireMs, nowMs);
    if (mark !== heldMark) {
      if (!this.changeMark(entry, row, mark, report, isCrossed, nowMs)) return "lacked";
    } else if (
      report.kind !== "live" &&
      !this.isLaterTouch(entry, row, report, endMs, hasKept, nowMs)
    ) {
      return !hasKept && input.equals(entry, row, nowMs) ? "held" : "lacked";
    } else if (this.datesEveryTouch && !hasKept) {
      const heldVersion = table.versions.get(row);
      const version = versionOf(this.context.clock, report.madeMs, nowMs, heldVersion);
      if (mark !== EMPTY) redateEntry(table, entry, row, this.context);
      this.date(row, Math.max(version, heldVersion + 1));
    }
    if (hasKept) endMs = Math.max(endMs, table.ends.get(row));
    // A write that was slow to arrive comes back with a longer life, and is still the operator's.
    const isEcho = report.isLearned && table.originOf(row) === SELF && mark === heldMark;
    input.store(entry, row, nowMs);
    table.commit(row, isEcho ? SELF : node.id, endMs, hasKept && (!isOwn || table.isMixed(row)));
    if (isCrossed) table.noteCrossed(row);
    return hasKept ? "lacked" : isCrossed && mark !== heldMark ? "crossed" : "held";
  }

  /** Other sites have only the version to go by where nothing can be set, or if they are older. */
  private get datesEveryTouch(): boolean {
    const { hasOtherSites, hasOlderSite } = this.context.fleet;
    return hasOtherSites && (hasOlderSite || !this.marks.isNeeded);
  }

  private begin(
    entry: Entry,
    row: number,
    mark: number,
    version: number,
    clearVersion: number,
    isLate: boolean,
  ): void {
    if (mark !== EMPTY)
      beginEntry(this.table, entry, this.relays && isLate, this.node.id, this.context);
    const isUnset = mark === EMPTY && !this.datesEveryTouch;
    this.date(row, isUnset ? Math.max(NEVER_SET, clearVersion + 1) : version);
  }

  private date(row: number, version: number): void {
    const { versions } = this.table;
    if (versions.hasColumn || this.context.fleet.hasOtherSites) versions.set(row, version);
  }

  /** An entry is no newer than its last touch, which has to do where it has no version. */
  private versionOfRow(row: number): number {
    const touchedMs = this.table.ends.get(row) - lifeOf(this.expireMs);
    return this.table.versions.get(row) || touchedMs + this.context.clock.offsetMs;
  }

  /** Returns whether the change wins. The node repeats one that loses until it is sent the row. */
  private changeMark(
    entry: Entry,
    row: number,
    mark: number,
    report: Report,
    isCrossed: boolean,
    nowMs: number,
  ): boolean {
    const { table, node, context } = this;
    const heldVersion = this.versionOfRow(row);
    const version = versionOf(context.clock, report.madeMs, nowMs, heldVersion);
    if (!wins(version, heldVersion)) {
      this.pasts.add(entry, mark, node, 0);
      return false;
    }
    if (this.relays) replaceEntry(table, entry, row, context, isCrossed ? 0 : node.id);
    this.date(row, version);
    return true;
  }

  /** A node that cannot have been sent the row's mark has set the same one itself. */
  private setAgain(entry: Entry, row: number, report: Report, nowMs: number): void {
    const { table, context } = this;
    const heldVersion = table.versions.get(row);
    const isOwnDate = report.kind === "lesson" && !report.isLearned;
    if (!this.relays || !isOwnDate || heldVersion <= report.sentMs + context.clock.offsetMs) return;
    const version = versionOf(context.clock, report.madeMs, nowMs, heldVersion);
    if (!wins(version, heldVersion)) return;
    redateEntry(table, entry, row, context);
    this.date(row, version);
    table.changes.touch(row, this.node.id);
  }

  private isPast(entry: Entry, mark: number, report: Report): boolean {
    const { pasts, node } = this;
    // It has shown a mark of its own since, so this is no leftover.
    if (mark === EMPTY && pasts.hadValue(entry, node, node, report)) return false;
    return (
      pasts.has(entry, mark, ANY_NODE, node, report) || pasts.has(entry, mark, node, node, report)
    );
  }

  /** Whether the node evicted the entry and made it again, so that an empty tag is no lift. */
  private wasRemade(
    entry: Entry,
    row: number,
    report: Report,
    how: Circumstances,
    nowMs: number,
  ): boolean {
    const { table, tallies } = this;
    if (how.isFull && this.input.looksNew(entry)) return true;
    if (!tallies.hasLess(entry, row, nowMs)) return false;
    // It may only lack what another node has counted.
    const isOwn =
      table.originOf(row) === this.node.id && !table.isMixed(row) && !table.isCrossed(row);
    return isOwn || (report.kind === "live" && (!how.isWriting || tallies.looksNew(entry)));
  }

  /** If not, an entry without a mark is one that the node made anew, and no lift. */
  private hasHadMark(entry: Entry, row: number, report: Report): boolean {
    const { table, node, context } = this;
    if (table.originOf(row) === node.id && !table.isMixed(row)) return true;
    if (!this.relays && table.originOf(row) !== SELF) return true;
    const isDated = table.versions.get(row) > 0;
    const setMs = this.versionOfRow(row) - context.clock.offsetMs;
    if (
      Math.min(setMs, table.ends.get(row) - lifeOf(this.expireMs)) <=
      (isDated ? report.ackedMs : report.sentMs)
    )
      return true;
    // Or it had one of its own, which lost.
    return [ANY_NODE, node].some((holder) => this.pasts.hadValue(entry, holder, node, report));
  }

  /** Whether a key without a row was cleared after what the node has in it was set. */
  private isCleared(
    entry: Entry,
    mark: number,
    isLater: boolean,
    report: Report,
    nowMs: number,
  ): boolean {
    const { table, node, eraser } = this;
    const isOwed = eraser.isOwed(table, entry, node, report, nowMs);
    // The node repeats the entry without its date until it has the zeros.
    if (!isLater && mark !== EMPTY) this.pasts.add(entry, mark, node, 0);
    if (isOwed) return mark === EMPTY || !isLater || this.isPast(entry, mark, report);
    // Without `expire`, the zeros that carried out a clear stay on the node.
    if (report.kind !== "live" && this.input.isBlank(entry) && table.clears?.versionOf(entry))
      return true;
    if (isLater) return false;
    eraser.repeat(table, entry, nowMs);
    return true;
  }

  /** For a report that is not fresh, and has the row's mark. */
  private isLaterTouch(
    entry: Entry,
    row: number,
    { kind }: Report,
    endMs: number,
    hasKept: boolean,
    nowMs: number,
  ): boolean {
    const { table, expireMs } = this;
    const heldEndMs = table.ends.get(row);
    const isOwn = table.originOf(row) === this.node.id;
    if (this.input.equals(entry, row, nowMs)) {
      // Only the lifetime can be news. A shorter one corrects an undated report of the same node.
      const isMoved = kind === "lesson" && !isSameEnd(endMs, heldEndMs, expireMs);
      return isMoved && (endMs > heldEndMs || (isOwn && !hasKept));
    }
    if (kind === "lesson") return expireMs === 0 ? isOwn : endMs > heldEndMs;
    // Without lifetimes to compare, what the node counted while away is taken as the latest.
    return isOwn || expireMs === 0;
  }
}
