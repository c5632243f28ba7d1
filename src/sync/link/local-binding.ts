/** A node's local table: each report replaces the node's part, and the node gets back only its own. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import { NONE } from "../../table/rows.js";
import { fills } from "../store/copies.js";
import { likelyRows, type Binding, type Weight, type Wire } from "./binding.js";
import { KEPT } from "../fleet/fleet.js";
import type { Carrier } from "../fleet/roles.js";
import { wins } from "../merge/order.js";
import type { Report, ReportKind } from "../merge/report.js";
import { Census, type Numbering } from "../resync/census.js";
import { Guard } from "../resync/guard.js";
import { SLACK_MS } from "../resync/verdict.js";
import { isTagKind } from "../values/layout.js";
import { endOfUpdate, isSameEnd, lifeOf } from "../values/lifetime.js";
import type { Holding } from "../store/parts.js";
import { Projection, slotsOf } from "../values/projection.js";
import type { SummedTable } from "../store/summed-table.js";
import { TagRules, type Circumstances } from "../merge/tag-rules.js";
import { Counting } from "./counting.js";
import { PartSender } from "./part-sender.js";

export interface LocalRules {
  /**
   * Whether `write-to` is declared or emulated, and the node has a cluster table to be written
   * through. That is known only once it has listed its tables.
   */
  readonly isWrittenTo: () => boolean;
  /** Writes a key to the node's cluster tables. */
  readonly sendSums: (key: number, nowMs: number) => void;
  readonly carrier: Carrier | undefined;
  readonly size: number | undefined;
}

/** A write is unlikely to cross a request of a client that has been quiet for so long. */
const IDLE_MS = 1000;

export class LocalBinding implements Binding {
  readonly isCaughtUp = true;
  private readonly holding: Holding;
  private readonly expireMs: number;
  private readonly counts: Projection;
  /** Columns of counts that the node no longer stores. */
  private readonly dropped: number[];
  private readonly tagRules: TagRules;
  private readonly census: Census;
  private readonly how: Circumstances;
  private readonly out: PartSender;
  private readonly counting: Counting;
  private guard: Guard | undefined;
  private hasLeftTrace = false;
  /** It may lack counts that it made for another sidecar, or has reported less than stands. */
  private isBehind: boolean;

  constructor(
    readonly table: SummedTable,
    definition: TableDefinition,
    private readonly wire: Wire,
    private readonly rules: LocalRules,
  ) {
    const { layout, rows } = table.parts;
    const { names } = wire.context;
    table.extend(definition.fields);
    table.copies.noteLocalTable(definition.expireMs);
    table.connections.noteLocalTable(definition.expireMs);
    const cellOf = layout.find.bind(layout);
    // write-to copies a carrier that is a tag into the local table, where it is no input.
    const slots = slotsOf(definition.fields, cellOf).filter(
      ({ type }) => !isTagKind(type.kind) || type !== rules.carrier?.type,
    );
    const countSlots = slots.filter(({ kind }) => !isTagKind(kind));
    const tagSlots = slots.filter(({ kind }) => isTagKind(kind));
    this.counts = new Projection(rows, countSlots, names);
    this.dropped = layout.cells
      .filter((cell) => !isTagKind(cell.kind) && !slots.some((own) => own.column === cell.column))
      .flatMap(({ kind, column }) =>
        kind === "rate" || kind === "counter64" ? [column, column + 1] : [column],
      );
    this.tagRules = new TagRules(table, wire.context, wire.node, tagSlots);
    this.how = { isGuarded: false, wasRemade: false, isWrittenTo: false };

    this.out = new PartSender(table, definition, wire, rules.sendSums);
    this.holding = table.parts.holdingOf(wire.node.id);
    this.isBehind = this.holding.isRelayed;
    this.holding.isRelayed = false;
    const { parts } = table;
    this.guard = new Guard(rows, {
      endOf: (part) => parts.endOf(part),
      isFor: (part) => parts.nodeOf(part) === this.holding.nodeId,
      evicted: () => (this.isBehind ? "none" : wire.resync.evictedFrom(definition.name)),
      wasHeld: () => true,
      mayRepeat: (part, nowMs) => parts.endOf(part) - lifeOf(this.expireMs) < nowMs - IDLE_MS,
    });
    this.holding.lingering = this.out.lingering;
    this.expireMs = definition.expireMs;
    this.counting = new Counting(table, wire.node, this.holding, this.expireMs, {
      counts: this.counts,
      dropped: this.dropped,
      tagRules: this.tagRules,
      lingering: this.out.lingering,
    });
    this.census = new Census(rows, this.expireMs, wire.resync.evidence, rules.size);
  }

  preview(entries: readonly Entry[], count: number): void {
    this.table.index.locate(entries, count, likelyRows);
    this.table.parts.warm(likelyRows, count, this.holding.nodeId);
  }

  weigh(entry: Entry, report: Report, nowMs: number): Weight {
    const { table, counts } = this;
    table.index.select(entry);
    const key = table.index.find();
    const part = key === NONE ? NONE : table.parts.find(key, this.holding.nodeId);
    const hasOtherTags = this.tagRules.differs(entry, key, part);
    if (key === NONE)
      return table.clears || (hasOtherTags && report.kind === "undated") ? "change" : "count";
    const isAsKnown =
      part !== NONE &&
      !hasOtherTags &&
      counts.equals(entry, part, nowMs) &&
      (table.parts.hasCounts(part) || this.tagRules.differs(entry, NONE, NONE));
    this.census.note(
      part,
      report,
      isAsKnown ? table.parts.endOf(part) : undefined,
      this.holding.ends.size,
    );
    const isLower = part !== NONE && counts.hasLess(entry, part, nowMs);
    const mayBeKept = part === NONE && this.mayBeKept(nowMs);
    return hasOtherTags || isLower || mayBeKept || table.clears ? "change" : "count";
  }

  countLacking(numbering: Numbering, nowMs: number): number {
    const { parts } = this.table;
    return this.census.countLacking(
      (part) => (parts.nodeOf(part) === this.holding.nodeId ? parts.endOf(part) : undefined),
      numbering,
      nowMs,
    );
  }

  touch(entries: readonly Entry[], from: number, to: number, nowMs: number): number {
    const { node, resync, endings } = this.wire;
    const isOwed = this.table.clears?.isOwedTo(node.positions.cleared);
    if (this.guard || isOwed || endings.isWriting || resync.twin.watchesChanges) return from;
    return this.counting.take(entries, from, to, nowMs);
  }

  report(entry: Entry, report: Report, nowMs: number): void {
    const { table, counts, guard, how } = this;
    const { parts } = table;
    const { kind } = report;
    const { resync } = this.wire;
    let endMs = endOfUpdate(entry.ttlMs, this.expireMs, nowMs);
    table.index.select(entry);
    let key = table.index.find();
    let part = key === NONE ? NONE : parts.find(key, this.holding.nodeId);
    const isNewKey = key === NONE;
    const isNewPart = part === NONE;
    if (guard) how.isWrittenTo = resync.isListed && this.rules.isWrittenTo();
    how.isGuarded = guard !== undefined && !resync.hasKeptTables && guard.protects(part);
    how.wasRemade = false;
    const isCrossing = this.wire.endings.isCrossing(this.table, entry);
    how.isGuarded ||= isCrossing;
    if (table.clears && this.isCleared(entry, part, report, nowMs)) {
      // Once we write to the node, an empty tag may be the zero that clears it.
      how.isGuarded ||= report.sentMs === Infinity;
      if (this.changeTags(entry, report, nowMs) && !resync.isTeaching)
        this.keepOwnTags(entry, endMs, nowMs);
      if (kind === "lesson") this.tagRules.refuse(entry);
      return;
    }
    if (isNewPart) {
      if (kind === "repeat") return;
      if (endMs <= nowMs && !counts.hasConnections(entry)) {
        if (report.isLearned && !this.isBlank(entry)) this.wire.endings.add(this.out, entry);
        return;
      }
      if (this.mayHideCounts(entry, report)) return;
      part = table.addPart(key, this.holding, nowMs);
      key = parts.keyOf(part);
    }

    if (resync.twin.watchesChanges) this.noteChange(entry, kind, part, nowMs);
    const hasKept =
      !isNewPart &&
      (this.keepsStored(entry, part, report, endMs, nowMs) ||
        (isCrossing && counts.keepLarger(entry, part, nowMs)));
    if (table.keepsCounts && !isNewPart && !hasKept && !this.isErased(entry, endMs, nowMs))
      this.keepLost(entry, part, report, nowMs);
    this.noteCopy(part, report, endMs);
    let hasNewTags = false;
    let lacksTag = false;
    if (!this.tagRules.isEmpty) {
      // With write-to, no entry has the fleet's tags until the restore is through.
      how.isGuarded ||= how.isWrittenTo && guard !== undefined && !resync.hasKeptTables;
      // A node that has kept its tables means its lifts, even if it is owed counts from elsewhere.
      if (report.verdict === "kept") how.isGuarded = isCrossing;
      how.wasRemade =
        (!isNewPart && counts.hasLess(entry, part, nowMs)) ||
        (this.isFull && counts.looksNew(entry));
      lacksTag = how.isGuarded && !how.isWrittenTo && this.tagRules.lacksTag(entry, key, part);
      hasNewTags = this.tagRules.apply(entry, key, part, report, how, nowMs);
    }
    if (guard) {
      this.isBehind ||= hasKept;
      guard.note(part, !hasKept && !lacksTag);
      if (lacksTag && !hasKept) this.out.lackOnlyTags.add(part);
      else this.out.lackOnlyTags.delete(part);
    }
    table.connections.reported(part, this.wire.node);
    // A key with tags must not end before its copies do.
    const outlastsZeros =
      !isNewPart && this.isErased(entry, endMs, nowMs) && this.tagRules.differs(entry, key, NONE);
    if (hasKept || lacksTag || outlastsZeros) endMs = Math.max(endMs, parts.endOf(part));

    if (kind !== "live" && !isNewKey && counts.equals(entry, part, nowMs)) {
      const isShifted = kind === "lesson" && counts.hasShiftedRate(entry, part, nowMs);
      if (!hasNewTags && !isShifted && this.keepsEnd(key, part, isNewPart, kind, endMs, nowMs)) {
        table.peaks?.changed(key, part, this.isTraffic(report), nowMs);
        return;
      }
      // What follows a lesson may show a tag that we have written since, and is still no touch.
      if (kind !== "lesson" && !isNewPart && resync.isListed) endMs = parts.endOf(part);
    }
    this.store(entry, key, part, endMs, nowMs);
    table.peaks?.changed(key, part, this.isTraffic(report), nowMs);
    if (!isNewPart) return;
    // A node that has lost its tables brings nothing back, whichever lesson shows the entry first.
    if (report.verdict && resync.verdict !== "lost" && this.mayBeKept(nowMs))
      table.turnover.giveBack(part, nowMs);
    // The renewal wins, on its own node too.
    if (isCrossing && this.out.isWriting) this.out.send(part, this.how.isWrittenTo, nowMs);
    if (isCrossing) this.wire.endings.prolong(this.table, entry);
  }

  takeTags(entry: Entry, report: Report, nowMs: number): void {
    this.how.isGuarded = true;
    this.how.wasRemade = false;
    this.how.isWrittenTo = this.rules.isWrittenTo();
    this.changeTags(entry, report, nowMs);
  }

  sendChanges(): number {
    return 0;
  }

  backlog(): number {
    return 0;
  }

  restore(budget: number, nowMs: number): boolean {
    const { guard, table } = this;
    const { resync } = this.wire;
    this.how.isWrittenTo = this.rules.isWrittenTo();
    // What the process that we knew lacks, it has evicted or been made to clear.
    if (!guard || (resync.hasKeptTables && resync.evidence.isSameProcess && !this.isBehind))
      return false;
    for (let count = 0; count < budget && !guard.isDone; count++) {
      const part = guard.next(nowMs);
      if (part === NONE) continue;
      // A count that we raise shows no trace of us, and another sidecar would add its own to it.
      if (!this.hasLeftTrace && table.parts.hasCounts(part)) {
        this.rules.sendSums(table.parts.keyOf(part), nowMs);
        this.hasLeftTrace = true;
      }
      this.out.send(part, this.how.isWrittenTo, nowMs);
      // Its cluster table may be up to date, and so not be restored.
      if (this.how.isWrittenTo && resync.hasKeptTables)
        this.rules.sendSums(table.parts.keyOf(part), nowMs);
    }
    return !guard.isDone;
  }

  resend(key: number, nowMs: number): void {
    // Its reports have been dropped since the clear, so a part holds only a later tag.
    const part = this.table.parts.find(key, this.holding.nodeId);
    if (part === NONE) return;
    this.out.lackOnlyTags.delete(part);
    this.out.send(part, this.rules.isWrittenTo(), nowMs);
  }

  settle(): void {
    this.guard = undefined;
  }

  close(): void {
    this.table.connections.disconnected();
    if (this.holding.lingering === this.out.lingering) this.holding.lingering = undefined;
  }

  /** Whether the entry looks made anew, for a key whose sums the node was sent before we parted. */
  mayBeRemade(entry: Entry, looksNew: boolean, nowMs: number): boolean {
    const { index, parts } = this.table;
    index.select(entry);
    const key = index.find();
    const part = key === NONE ? NONE : parts.find(key, this.holding.nodeId);
    if (part === NONE || parts.endOf(part) < nowMs + 2 * SLACK_MS) return false;
    if (!parts.hasCounts(part) || !(looksNew || this.counts.hasLess(entry, part, nowMs)))
      return false;
    return parts.endOf(part) - lifeOf(this.expireMs) <= this.wire.resync.evidence.heardMs;
  }

  private store(entry: Entry, key: number, part: number, endMs: number, nowMs: number): void {
    const { table, dropped } = this;
    table.peaks?.willChange(key, part, nowMs);
    const before = table.climbs.countOf(part);
    this.counts.store(entry, part, nowMs);
    for (let i = 0; i < dropped.length; i++) table.parts.rows.set(part, dropped[i], 0);
    table.parts.commit(part, this.holding, endMs, nowMs);
    table.publish(key, endMs, nowMs, table.climbs.countOf(part) - before);
  }

  /**
   * Whether it is only what write-to has made of a sum, while the node's own counts may still be on
   * their way from another site. As a part it would replace those everywhere.
   */
  private mayHideCounts(entry: Entry, { isLearned }: Report): boolean {
    const { hasOtherSites, hasHeardAll } = this.wire.context.fleet;
    return isLearned && hasOtherSites && !hasHeardAll && this.isBlank(entry);
  }

  private isBlank(entry: Entry): boolean {
    return this.counts.isBlank(entry) && !this.tagRules.differs(entry, NONE, NONE);
  }

  /** Whether a client has just been counted. A lesson tells that by the life that is left. */
  private isTraffic({ kind, isLearned, madeMs }: Report): boolean {
    const isDated = kind === "lesson" && !isLearned && this.expireMs > 0;
    return kind === "live" || (isDated && this.table.peaks?.isRecent(madeMs) === true);
  }

  /** Notes whether the node's entry will outlast the part. */
  private noteCopy(part: number, { kind, isLearned }: Report, endMs: number): void {
    const { lingering } = this.out;
    const { restoredMs } = this.wire.node.positions;
    if (kind === "live") lingering.renewed(part);
    if (kind === "lesson")
      lingering.shown(part, isLearned && lingering.outlasts(restoredMs, endMs));
  }

  /** With write-to, the node's table has the keys of all. */
  private get isFull(): boolean {
    return fills(this.how.isWrittenTo ? this.table.size : this.holding.ends.size, this.rules.size);
  }

  /** Whether the node was forgotten, so that what it brings back may be among the kept counts. */
  private mayBeKept(nowMs: number): boolean {
    return nowMs < this.wire.node.positions.keptUntilMs && this.table.parts.holdings.has(KEPT);
  }

  /** Keeps the part's counts if the node has evicted the entry and made it again. */
  private keepLost(entry: Entry, part: number, report: Report, nowMs: number): void {
    const { turnover } = this.table;
    if (report.isLearned || !this.counts.hasLess(entry, part, nowMs)) return;
    turnover.kept.stage(entry, this.counts, part, nowMs);
    if (turnover.kept.hasBegunAgain(part, report.kind === "lesson", nowMs))
      turnover.keep(part, nowMs);
  }

  /** Adds the part to the entry, or raises the entry to it. Returns whether the entry changed. */
  private keepsStored(
    entry: Entry,
    part: number,
    report: Report,
    endMs: number,
    nowMs: number,
  ): boolean {
    const { counts, wire } = this;
    if (report.verdict === "lost" && wire.resync.evidence.addsCounts) {
      const hasAdded = counts.add(entry, part, nowMs);
      wire.resync.hasAdded ||= hasAdded;
      return hasAdded;
    }
    if (!this.guard || (!this.how.isGuarded && this.isErased(entry, endMs, nowMs))) return false;
    // The node has not touched the entry since, so it was restored by a sidecar that knew less.
    const heldEndMs = this.table.parts.endOf(part);
    const isOlder = endMs < heldEndMs && !isSameEnd(endMs, heldEndMs, this.expireMs);
    return (
      (this.how.isGuarded || isOlder || report.isLearned) && counts.keepLarger(entry, part, nowMs)
    );
  }

  /** By another sidecar's clear. */
  private isErased(entry: Entry, endMs: number, nowMs: number): boolean {
    return endMs <= nowMs + 1 && this.counts.isBlank(entry);
  }

  /** Whether the entry's counts may be from before a clear. If so, the node is about to lose them. */
  private isCleared(entry: Entry, part: number, report: Report, nowMs: number): boolean {
    const { table } = this;
    const { eraser, node, context, resync } = this.wire;
    if (eraser.isOwed(table, entry, node, report, nowMs))
      return !eraser.hasCountedSince(table, part);
    const clearVersion = part === NONE && report.kind !== "live" && table.clears?.versionOf(entry);
    if (!clearVersion) return false;
    // The zeros that carried out a clear can linger on the node, and are told by their life.
    const hasLife = this.expireMs > 0 && report.kind === "lesson" && entry.ttlMs > 1;
    if (!hasLife && this.isBlank(entry)) return true;
    // A stranger was owed no clear, and a site that lacks it may have restored the entry.
    const isLater = wins(report.madeMs + context.clock.offsetMs, clearVersion);
    const wasSent = table.clears?.mayBeHeld(table.clears.find(entry));
    if (isLater || (wasSent && resync.twin.lostMs > -Infinity && !report.isLearned)) return false;
    this.wire.clearNow(table, entry, nowMs);
    return true;
  }

  /** Takes the entry's tags into the key, and leaves the part alone. Returns whether any won. */
  private changeTags(entry: Entry, report: Report, nowMs: number): boolean {
    const { table, tagRules, how } = this;
    const endMs = endOfUpdate(entry.ttlMs, this.expireMs, nowMs);
    table.index.select(entry);
    const key = table.index.find();
    const part = key === NONE ? NONE : table.parts.find(key, this.holding.nodeId);
    if (endMs <= nowMs || !tagRules.hasChange(entry, key, part, report, how, nowMs)) return false;
    tagRules.applyToKey(entry, table.keepUntil(key, endMs, nowMs), part, report, how, nowMs);
    return true;
  }

  /** For tags that were set after a clear: they follow the zeros that the node is about to be sent. */
  private keepOwnTags(entry: Entry, endMs: number, nowMs: number): void {
    const { table, holding } = this;
    const { parts, tags } = table;
    table.index.select(entry);
    const key = table.index.find();
    const part = parts.find(key, holding.nodeId) || table.addPart(key, holding, nowMs);
    for (const tag of tags.all) {
      if (tags.authorOf(key, tag) === holding.nodeId)
        tags.writeIn(part, tag, tags.valueOf(key, tag), tags.nameOf(key, tag));
    }
    parts.commit(part, holding, endMs, nowMs);
  }

  private noteChange(entry: Entry, kind: ReportKind, part: number, nowMs: number): void {
    const { table, expireMs } = this;
    const { twin } = this.wire.resync;
    if (expireMs === 0) {
      // Without lifetimes, only new counts would leave a trace in the cluster table.
      if (kind === "live" && !this.counts.equals(entry, part, nowMs)) twin.noteChange(table, nowMs);
    } else if (kind === "live" || kind === "lesson") {
      const endMs = endOfUpdate(entry.ttlMs, expireMs, nowMs);
      twin.noteChange(table, Math.min(nowMs, endMs - expireMs));
    }
  }

  /** For a report that changes no value: whether it leaves the key's lifetime as it is, too. */
  private keepsEnd(
    key: number,
    part: number,
    isNewPart: boolean,
    kind: ReportKind,
    endMs: number,
    nowMs: number,
  ): boolean {
    const { table, expireMs } = this;
    if (!isNewPart) return kind !== "lesson" || isSameEnd(endMs, table.parts.endOf(part), expireMs);
    // An empty entry that ends with the key is one that write-to made from our own update.
    const keyEndMs = table.endOf(key);
    if (endMs > keyEndMs && !isSameEnd(endMs, keyEndMs, expireMs)) return false;
    table.parts.commit(part, this.holding, Math.min(endMs, keyEndMs), nowMs);
    return true;
  }
}
