/**
 * Reads a node's cluster table as a connection begins, for what another sidecar has written there.
 * Its counts are only evidence, and never enter a sum. Its tags only choose among the values that
 * the local tables hold, or lift one.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import { NONE } from "../../table/rows.js";
import type { Wire } from "./binding.js";
import type { Catalog } from "../store/catalog.js";
import { GRACE_MS } from "../store/connections.js";
import { SELF } from "../fleet/fleet.js";
import { changeTag } from "../merge/changes.js";
import { NEVER_SET, wins } from "../merge/order.js";
import { SLACK_MS } from "../resync/verdict.js";
import { isTagKind } from "../values/layout.js";
import { isForever, isSameEnd, lifeOf } from "../values/lifetime.js";
import { Projection, slotsOf, type Slot } from "../values/projection.js";
import type { Carrier } from "../fleet/roles.js";
import { NO_NAME } from "../values/server-names.js";
import type { SummedTable } from "../store/summed-table.js";
import { NO_COLUMN, type Tag } from "../store/tags.js";

/** By how much two lessons may differ in dating the same moment. */
const MIN_MARGIN_MS = 20;

/** Bounds on what a copy had to live when a node's report had it written. */
interface Lives {
  readonly shortestMs: number;
  readonly longestMs: number;
}

export class CopyReader {
  private slots: readonly Slot[] = [];
  private counts: Projection;
  private tags: Projection;
  private cellCount = 0;
  private stage = "";
  private lives: Lives | undefined;

  constructor(
    private readonly table: SummedTable,
    private readonly definition: TableDefinition,
    private readonly wire: Wire,
    private readonly catalog: Catalog,
    private readonly carrier: Carrier | undefined,
    private readonly hasWriteTo: boolean,
  ) {
    this.counts = this.tags = new Projection(table.rows, [], wire.context.names);
    wire.resync.twin.copied.add(table);
  }

  /** Takes an entry of a lesson that the node did not write itself. */
  read(entry: Entry, nowMs: number): void {
    const { table } = this;
    const { resync, context } = this.wire;
    const { twin } = resync;
    if (this.cellCount !== table.layout.cells.length) this.findSlots();
    table.index.select(entry);
    const key = table.index.find();
    if (key !== NONE && this.isTest(entry, key, nowMs)) return;
    // A first lesson may be the first to list the local table.
    if (this.stage !== twin.stage) this.lives = undefined;
    this.stage = twin.stage;
    const { shortestMs, longestMs } = (this.lives ??= this.findLives());
    if (this.definition.expireMs === 0 || isForever(longestMs)) {
      this.noteCounts(entry);
      const isAhead = twin.lostMs === -Infinity || this.isAhead(entry, key, nowMs);
      if (isAhead) twin.noteForeign(Infinity);
      twin.hasOurKeys ||= isAhead && key !== NONE;
      return;
    }
    const endMs = nowMs + entry.ttlMs;
    if (twin.stage !== "firstLesson") twin.noteWrite(endMs - shortestMs);
    const isNew = twin.isSinceParting(endMs - longestMs) && !this.isKeptByUs(key, endMs);
    if (isNew) twin.noteForeign(endMs - longestMs);
    twin.isSeen ||= this.hasUnknownTag(entry, key);
    twin.hasOurKeys ||= isNew && key !== NONE;
    // Sidecars with Redis tell each other of tag changes, and in their true order.
    if (key === NONE || context.fleet.hasOtherSites || twin.stage !== "secondLesson") return;
    if (!twin.isComplete) return;
    // No other sidecar looks after a copy that is behind its key, or that we wrote as we crashed.
    const isUnattended =
      table.endOf(key) > endMs + SLACK_MS || Math.abs(endMs - longestMs - twin.lostMs) <= SLACK_MS;
    this.adoptTags(entry, key, isNew ? endMs - longestMs : -Infinity, isUnattended, nowMs);
  }

  isBlank(entry: Entry): boolean {
    if (this.cellCount !== this.table.layout.cells.length) this.findSlots();
    return this.counts.isBlank(entry) && this.tags.isBlank(entry);
  }

  /** Whether the copy has the key's tags, and the sums that are in the row `sums`. */
  matches(entry: Entry, key: number, sums: number, nowMs: number): boolean {
    if (this.cellCount !== this.table.layout.cells.length) this.findSlots();
    const { counts } = this;
    if (this.carrier || !this.tags.equals(entry, key, nowMs)) return false;
    // To `equals`, no name is any name.
    if (entry.serverKey === undefined && this.hasName(key)) return false;
    return counts.equals(entry, sums, nowMs) && !counts.hasShiftedRate(entry, sums, nowMs);
  }

  private hasName(key: number): boolean {
    return this.tags.slots.some(
      ({ kind, column }) => kind === "serverKey" && this.table.rows.get(key, column) !== NO_NAME,
    );
  }

  private findSlots(): void {
    const { layout } = this.table;
    this.cellCount = layout.cells.length;
    this.slots = slotsOf(this.definition.fields, layout.find.bind(layout)).filter(
      ({ type }) => type !== this.carrier?.type,
    );
    const { rows } = this.table;
    const { names } = this.wire.context;
    this.counts = new Projection(
      rows,
      this.slots.filter(({ kind }) => !isTagKind(kind)),
      names,
    );
    this.tags = new Projection(
      rows,
      this.slots.filter(({ kind }) => isTagKind(kind)),
      names,
    );
  }

  /** Later versions of HAProxy cut a life down to the cluster table's `expire`; 2.6 does not. */
  private findLives(): Lives {
    const { catalog, table } = this;
    const copyLifeMs = lifeOf(this.definition.expireMs);
    let shortestMs = copyLifeMs;
    let longestMs = 0;
    for (const node of this.wire.context.fleet.nodes) {
      for (const definition of node.tables ?? []) {
        if (catalog.assignmentOf(definition.name).role !== "local") continue;
        if (catalog.find(definition) !== table) continue;
        shortestMs = Math.min(shortestMs, lifeOf(definition.expireMs));
        longestMs = Math.max(longestMs, lifeOf(definition.expireMs));
      }
    }
    const graceMs = table.layout.cells.some(({ kind }) => kind === "gauge") ? GRACE_MS : 0;
    return { shortestMs, longestMs: (longestMs || copyLifeMs) + graceMs };
  }

  /** `set` can give a key a longer life than any node does. One since the parting was never sent. */
  private isKeptByUs(key: number, copyEndMs: number): boolean {
    const { parts, tags } = this.table;
    const part = key === NONE ? NONE : parts.find(key, SELF);
    const { lostMs } = this.wire.resync.twin;
    if (
      part !== NONE &&
      tags.all.some(
        (tag) => tags.authorOf(key, tag) === SELF && tags.changedAtMs(key, tag) > lostMs,
      )
    )
      return false;
    return part !== NONE && isSameEnd(copyEndMs, parts.endOf(part), this.definition.expireMs);
  }

  private noteCounts({ values }: Entry): void {
    const { twin } = this.wire.resync;
    for (const { kind, word } of this.slots) {
      if (!isTagKind(kind)) twin.noteCount(values[kind === "rate" ? word + 1 : word]);
    }
  }

  /** Without lifetimes, only a count above ours shows another writer. */
  private isAhead({ values }: Entry, key: number, nowMs: number): boolean {
    const { table } = this;
    if (key !== NONE) table.merge(key, nowMs);
    const ours = (column: number): number => (key === NONE ? 0 : table.rows.get(key, column));
    return this.slots.some(({ kind, column, word }) => {
      if (kind === "counter64" && values[word + 1] !== ours(column + 1)) {
        return values[word + 1] > ours(column + 1);
      }
      return (kind === "counter" || kind === "counter64") && values[word] > ours(column);
    });
  }

  private adoptTags(
    entry: Entry,
    key: number,
    writtenMs: number,
    isUnattended: boolean,
    nowMs: number,
  ): void {
    const { tags } = this.table;
    const { node, context, resync } = this.wire;
    const marginMs = Math.max(MIN_MARGIN_MS, resync.roundTripMs);
    for (const slot of this.slots) {
      const tag = isTagKind(slot.kind) && slot.kind !== "serverKey" && tags.tagOf(slot);
      if (!tag) continue;
      const value = entry.values[slot.word];
      if (value === tags.valueOf(key, tag)) continue;
      // With write-to, a write to the copy would have undone the node's own change.
      if (this.hasWriteTo && tags.authorOf(key, tag) === node.id && this.isHeldBy(key, tag))
        continue;
      if (value !== 0 && !this.isHeld(key, tag, value)) {
        // We wrote it just before a crash, and it has been lifted since, or lost with its node.
        const lift = { value: 0, name: NO_NAME, author: node.id, version: NEVER_SET, atMs: nowMs };
        const isUndone = this.hasWriteTo && this.isHeldBy(key, tag);
        if ((isUnattended || isUndone) && tags.authorOf(key, tag) === 0)
          changeTag(this.table, entry, key, tag, lift, context);
        continue;
      }
      // The other sidecar wrote the copy after the last touch that it heard of, and knew better than we.
      // A change that we heard as it was made may still be on its way to the copy.
      const isUnsure = this.wasHeardLive(key, tag) || !resync.twin.isProven;
      const knownMs = isUnsure ? writtenMs - marginMs : writtenMs + marginMs;
      if (!wins(knownMs + context.clock.offsetMs, tag.versions.get(key))) continue;
      const serverKey = tag.keyName === NO_COLUMN ? undefined : entry.serverKey;
      const name = serverKey === undefined ? NO_NAME : context.names.numberOf(serverKey);
      const version = Math.max(writtenMs + context.clock.offsetMs, tag.versions.get(key) + 1);
      const change = { value, name, author: node.id, version, atMs: nowMs };
      changeTag(this.table, entry, key, tag, change, context);
    }
  }

  /** A blank copy of a key with counts is what another sidecar's test for a lost table leaves. */
  isTest(entry: Entry, key: number, nowMs: number): boolean {
    const { table } = this;
    if (!this.isBlank(entry)) return false;
    table.merge(key, nowMs);
    return this.slots.some(
      ({ kind, column }) => !isTagKind(kind) && table.rows.get(key, column) > 0,
    );
  }

  hasUnknownTag({ values }: Entry, key: number): boolean {
    const { tags } = this.table;
    return this.slots.some((slot) => {
      const tag = isTagKind(slot.kind) && slot.kind !== "serverKey" && tags.tagOf(slot);
      return tag && values[slot.word] !== 0 && (key === NONE || tags.authorOf(key, tag) === 0);
    });
  }

  private wasHeardLive(key: number, tag: Tag): boolean {
    const { tags } = this.table;
    const { resync, context } = this.wire;
    const judgedMs = context.fleet.withId(tags.authorOf(key, tag))?.judgedMs ?? -Infinity;
    const changedAtMs = tags.changedAtMs(key, tag);
    const isRedated = tag.versions.get(key) > changedAtMs + context.clock.offsetMs + 1;
    return (
      tags.authorOf(key, tag) !== 0 &&
      !isRedated &&
      changedAtMs > Math.max(judgedMs, resync.twin.lostMs)
    );
  }

  private isHeldBy(key: number, tag: Tag): boolean {
    const part = this.table.parts.find(key, this.wire.node.id);
    return part !== NONE && this.table.tags.isCurrentIn(part, key, tag);
  }

  private isHeld(key: number, tag: Tag, value: number): boolean {
    const { parts } = this.table;
    for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part)) {
      if (parts.rows.get(part, tag.partValue) === value) return true;
    }
    return false;
  }
}
