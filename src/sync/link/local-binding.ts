/** A node's local table: each report replaces the node's part, and the node gets back only its own. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import { Bitset } from "../../table/bitset.js";
import { NONE } from "../../table/rows.js";
import { likelyRows, type Binding, type ReportKind, type Wire } from "./binding.js";
import type { Carrier } from "../fleet/roles.js";
import { Guard } from "../resync/guard.js";
import { isTagKind } from "../values/layout.js";
import { endOfUpdate, isSameEnd, ttlUntil } from "../values/lifetime.js";
import { outgoing, type Sender } from "./outbox.js";
import type { Holding } from "../store/parts.js";
import { Projection, slotsOf } from "../values/projection.js";
import { NO_NAME } from "../values/server-names.js";
import type { SummedTable } from "../store/summed-table.js";
import { TagRules, type Circumstances } from "../merge/tag-rules.js";
import { TagSender } from "./tag-sender.js";
import { NO_COLUMN } from "../store/tags.js";

export interface LocalRules {
  /**
   * Whether `write-to` is declared or emulated, and the node has a cluster table to be written
   * through. That is known only once it has listed its tables.
   */
  readonly isWrittenTo: () => boolean;
  readonly carrier: Carrier | undefined;
}

export class LocalBinding implements Binding {
  readonly hasSentTags = true;
  private readonly holding: Holding;
  private readonly expireMs: number;
  private readonly counts: Projection;
  /** Columns of counts that the node no longer stores. */
  private readonly dropped: number[];
  private readonly tagRules: TagRules;
  private readonly how: Circumstances;
  private readonly restored: Projection;
  private readonly sender: Sender;
  private readonly tagSenders: TagSender[];
  private guard: Guard | undefined;
  /** Parts whose counts the node holds. Sending those too would undo what it has counted since. */
  private readonly lackOnlyTags = new Bitset();

  constructor(
    private readonly table: SummedTable,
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
    this.tagRules = new TagRules(table.tags, rows, names, wire.node, tagSlots);
    this.how = { isGuarded: false, wasRemade: false, isWrittenTo: false };

    const fields = layout
      .common(definition.fields)
      .filter(({ type }) => !isTagKind(type.kind) && type.kind !== "gauge");
    this.restored = new Projection(rows, slotsOf(fields, cellOf), names);
    this.sender = wire.senderFor({ ...definition, fields });
    this.tagSenders = TagSender.allFor(table.tags, definition, wire);
    this.holding = table.parts.holdingOf(wire.node.id);
    this.holding.isRelayed = false;
    this.guard = new Guard(rows);
    this.expireMs = definition.expireMs;
  }

  preview(entries: readonly Entry[], count: number): void {
    this.table.index.locate(entries, count, likelyRows);
    this.table.parts.warm(likelyRows, count, this.holding.nodeId);
  }

  report(entry: Entry, kind: ReportKind, nowMs: number): void {
    const { table, counts, guard, how } = this;
    const { parts } = table;
    if (table.clears?.drops(entry, this.wire.node, kind === "live", nowMs)) return;
    let endMs = endOfUpdate(entry.ttlMs, this.expireMs, nowMs);
    table.index.select(entry);
    let key = table.index.find();
    let part = key === NONE ? NONE : parts.find(key, this.holding.nodeId);
    const isNewKey = key === NONE;
    const isNewPart = part === NONE;
    if (isNewPart) {
      if (kind === "repeat" || (endMs <= nowMs && !counts.hasConnections(entry))) return;
      part = table.addPart(key, this.holding, nowMs);
      key = parts.keyOf(part);
    }

    if (this.wire.resync.watchesChanges) this.noteChange(entry, kind, part, nowMs);
    how.isGuarded = guard !== undefined && (isNewPart || guard.protects(part));
    const hasKept = how.isGuarded && !isNewPart && this.keepsLarger(entry, part, nowMs);
    let hasNewTags = false;
    let lacksTag = false;
    if (!this.tagRules.isEmpty) {
      how.wasRemade = !isNewPart && counts.hasLowerCount(entry, part, nowMs);
      lacksTag = how.isGuarded && !how.isWrittenTo && this.tagRules.lacksTag(entry, part);
      if (how.isGuarded) this.tagRules.noteLacked(entry, part);
      hasNewTags = this.tagRules.apply(entry, key, part, how, nowMs);
    }
    if (guard) {
      guard.note(part, !hasKept && !lacksTag);
      if (lacksTag && !hasKept) this.lackOnlyTags.add(part);
      else this.lackOnlyTags.delete(part);
    }
    table.connections.reported(part, this.wire.node);
    if (hasKept || lacksTag) endMs = Math.max(endMs, parts.endOf(part));

    if (kind !== "live" && !isNewKey && !hasNewTags && counts.equals(entry, part, nowMs)) {
      const isShifted = kind === "lesson" && counts.hasShiftedRate(entry, part, nowMs);
      if (!isShifted && this.keepsEnd(key, part, isNewPart, kind, endMs)) return;
    }
    counts.store(entry, part, nowMs);
    for (let i = 0; i < this.dropped.length; i++) parts.rows.set(part, this.dropped[i], 0);
    parts.commit(part, this.holding, endMs);
    table.publish(key, endMs, nowMs);
  }

  sendChanges(): number {
    return 0;
  }

  backlog(): number {
    return 0;
  }

  restore(budget: number, nowMs: number): boolean {
    const { guard, table } = this;
    if (!guard) return false;
    this.how.isWrittenTo = this.rules.isWrittenTo();
    for (let count = 0; count < budget && !guard.isDone; count++) {
      const part = guard.next();
      if (part !== NONE && table.parts.nodeOf(part) === this.holding.nodeId) this.send(part, nowMs);
    }
    return !guard.isDone;
  }

  resend(key: number, nowMs: number): void {
    // Its reports have been dropped since the clear, so a part is what it told another sidecar since.
    const part = this.table.parts.find(key, this.holding.nodeId);
    if (part === NONE) return;
    this.lackOnlyTags.delete(part);
    this.send(part, nowMs);
  }

  settle(): void {
    this.guard = undefined;
  }

  close(): void {
    this.table.connections.disconnected();
  }

  /** Raises the entry to the part, unless another sidecar has seen the count go down and let it. */
  private keepsLarger(entry: Entry, part: number, nowMs: number): boolean {
    const { resync } = this.wire;
    if (resync.isServedElsewhere && resync.hasKeptTables) return false;
    return this.counts.keepLarger(entry, part, nowMs);
  }

  private noteChange(entry: Entry, kind: ReportKind, part: number, nowMs: number): void {
    const { table, expireMs } = this;
    const { resync } = this.wire;
    if (expireMs === 0) {
      // Without lifetimes, only new counts would leave a trace in the cluster table.
      if (kind === "live" && !this.counts.equals(entry, part, nowMs))
        resync.noteChange(table, nowMs);
    } else if (kind === "live" || kind === "lesson") {
      const endMs = endOfUpdate(entry.ttlMs, expireMs, nowMs);
      resync.noteChange(table, Math.min(nowMs, endMs - expireMs));
    }
  }

  /** For a report that changes no value: whether it leaves the key's lifetime as it is, too. */
  private keepsEnd(
    key: number,
    part: number,
    isNewPart: boolean,
    kind: ReportKind,
    endMs: number,
  ): boolean {
    const { table, expireMs } = this;
    if (!isNewPart) return kind !== "lesson" || isSameEnd(endMs, table.parts.endOf(part), expireMs);
    // An empty entry that ends with the key is one that write-to made from our own update.
    const keyEndMs = table.endOf(key);
    if (endMs > keyEndMs && !isSameEnd(endMs, keyEndMs, expireMs)) return false;
    table.parts.commit(part, this.holding, Math.min(endMs, keyEndMs));
    return true;
  }

  /**
   * A tag that is gone from the node's entry, and that the key no longer has, was lifted while we
   * were away. Restored, it would be a change to the other sidecar.
   */
  private dropLifted(part: number): void {
    const { parts, tags } = this.table;
    const key = parts.keyOf(part);
    for (const tag of tags.all) {
      const name = tag.partName === NO_COLUMN ? NO_NAME : parts.rows.get(part, tag.partName);
      const isSameValue = tags.valueOf(key, tag) === parts.rows.get(part, tag.partValue);
      if (isSameValue && tags.nameOf(key, tag) === name) continue;
      // A tag that the node still holds must stay, or its next report would pass for a change.
      if (!this.tagRules.wasLacked(part, tag)) continue;
      parts.rows.set(part, tag.partValue, 0);
      if (tag.partName !== NO_COLUMN) parts.rows.set(part, tag.partName, NO_NAME);
    }
    parts.commit(part, this.holding, parts.endOf(part));
  }

  private send(part: number, nowMs: number): void {
    const { parts, index } = this.table;
    index.readKey(parts.keyOf(part), outgoing);
    outgoing.ttlMs = ttlUntil(parts.endOf(part), nowMs);
    if (!this.lackOnlyTags.has(part)) {
      this.restored.load(part, outgoing, nowMs);
      this.sender.send();
    }
    // With write-to the cluster's tags reach the local table, and they are the newer ones.
    if (this.how.isWrittenTo) return;
    if (this.wire.resync.isServedElsewhere) this.dropLifted(part);
    for (const sender of this.tagSenders) {
      let length = 0;
      let name = NO_NAME;
      sender.channel.tags.forEach((tag, at) => {
        outgoing.values[at] = parts.rows.get(part, tag.partValue);
        if (tag.partName !== NO_COLUMN) name = parts.rows.get(part, tag.partName);
        if (outgoing.values[at] !== 0 || name !== NO_NAME) length = at + 1;
      });
      if (length > 0) sender.send(length, name);
    }
  }
}
