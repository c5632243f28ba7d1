/** A node's cluster or others table: written with the merge of all parts, and no input for it. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import type { Cursor } from "../../table/change-log.js";
import type { KeySlice } from "../../table/key-index.js";
import { SELF } from "../fleet/fleet.js";
import { Guard } from "../resync/guard.js";
import { Lingering, ON_TIME_MS } from "../store/lingering.js";
import { NO_NAME } from "../values/server-names.js";
import type { Ender } from "./endings.js";
import { NONE } from "../../table/rows.js";
import type { Binding, Weight, Wire } from "./binding.js";
import { wins } from "../merge/order.js";
import type { Report } from "../merge/report.js";
import type { CopyReader } from "./copy-reader.js";
import { isTagKind } from "../values/layout.js";
import { isSameEnd, ttlUntil } from "../values/lifetime.js";
import { outgoing, type Sender } from "./outbox.js";
import type { Holding } from "../store/parts.js";
import { Projection, slotsOf, type CellFinder } from "../values/projection.js";
import type { Carrier } from "../fleet/roles.js";
import type { SummedTable } from "../store/summed-table.js";
import { TagSender } from "./tag-sender.js";
import type { Channel } from "../store/tags.js";

export interface ClusterRules {
  readonly leavesOutOwnPart: boolean;
  /** HAProxy copies the tags and the lifetime of each update into the node's local table. */
  readonly hasNativeWriteTo: boolean;
  /** The node's local table, if we are to do that ourselves. */
  readonly emulatesWriteTo: TableDefinition | undefined;
  readonly carrier: Carrier | undefined;
  readonly size: number | undefined;
  readonly reader: CopyReader;
}

interface TagFeed {
  readonly channel: Channel;
  readonly cursor: Cursor;
  readonly senders: TagSender[];
}

/** What is sent, which follows the fields that the nodes' local tables have. */
interface Shape {
  readonly cellCount: number;
  readonly sums: Projection;
  readonly sender: Sender;
  /** Words that have no cell behind them lie before a carrier in its array. */
  readonly paddingWords: number;
}

export class ClusterBinding implements Binding, Ender {
  private readonly cursor: Cursor;
  private readonly tagFeeds: TagFeed[] = [];
  private readonly renewer: Sender | undefined;
  private readonly holding: Holding;
  private tester: Sender | undefined;
  private shape: Shape;
  private guard: Guard | undefined;
  private readonly lingering: Lingering;
  private zeroer: Sender | undefined;
  /** How many keys it has been sent since it last had all. */
  private behind = 0;
  private caughtUpMs: number;

  constructor(
    private readonly table: SummedTable,
    private readonly definition: TableDefinition,
    private readonly wire: Wire,
    private readonly rules: ClusterRules,
    nowMs: number,
  ) {
    const local = rules.emulatesWriteTo;
    const targets = (local ? [definition, local] : [definition]).map((target) => ({
      ...target,
      fields: target.fields.filter(
        ({ type }) => isTagKind(type.kind) && type !== rules.carrier?.type,
      ),
    }));
    for (const target of targets) table.extend(target.fields);
    const senders = targets.flatMap((target) => TagSender.allFor(table.tags, target, wire));
    for (const channel of new Set(senders.map((sender) => sender.channel))) {
      const own = senders.filter((sender) => sender.channel === channel);
      this.tagFeeds.push({ channel, cursor: channel.changes.open(), senders: own });
    }
    table.copies.noteClusterTable(definition.expireMs, wire.outbox.output.hasTimedUpdates);
    if (rules.leavesOutOwnPart) table.sums.hasOthers = true;
    this.renewer = local && wire.senderFor({ ...local, fields: [] });
    this.holding = table.parts.holdingOf(wire.node.id);
    this.cursor = table.changes.open();
    this.shape = this.makeShape();
    this.caughtUpMs = nowMs;
    table.copies.noteEvictions(rules.size, rules.hasNativeWriteTo || local !== undefined);
    const { resync, node } = wire;
    this.guard = new Guard(table.rows, {
      endOf: (key) => table.endOf(key),
      isFor: () => true,
      isKept: () => resync.hasKept(definition.name),
      wasHeld: (key) =>
        table.arrivals.touchedMs(table.endOf(key)) < node.positions.sentMs &&
        table.tags.channels.every((own) => table.tags.stampOf(key, own) <= node.positions.acked),
      mayRepeat: () => true,
    });
    this.lingering = new Lingering(definition.expireMs, (key) => {
      table.index.readKey(key, outgoing);
      wire.endings.add(this, outgoing);
    });
    table.lingerings.add(this.lingering);
  }

  get isCaughtUp(): boolean {
    return this.tagFeeds.every(({ channel, cursor }) => channel.changes.isCaughtUp(cursor));
  }

  weigh(entry: Entry, report: Report, nowMs: number): Weight {
    const { evidence } = this.wire.resync;
    this.table.index.select(entry);
    const key = report.isLearned ? this.table.index.find() : NONE;
    const weight = this.table.clears?.versionOf(entry) ? "change" : "plain";
    if (key === NONE) return weight;
    if (evidence.isTesting) evidence.noteTestEntry();
    else if (this.rules.leavesOutOwnPart || !this.rules.reader.isTest(entry, key, nowMs))
      evidence.noteOldEntry();
    return weight;
  }

  /** Has the node make an entry for the key of a report, and changes no value. */
  sendTest({ keyBytes, keyStart, keyLength, ttlMs }: Entry): void {
    Object.assign(outgoing, { keyBytes, keyStart, keyLength, ttlMs });
    (this.tester ??= this.wire.senderFor({ ...this.definition, fields: [] })).send();
  }

  /** A copy is no input, but one that has outlived a clear or its key must go. */
  report(entry: Entry, report: Report, nowMs: number): void {
    const { table } = this;
    const { eraser, node, context } = this.wire;
    if (report.kind !== "lesson") return;
    this.noteCopy(entry, report, nowMs);
    if (!table.clears || this.rules.reader.isBlank(entry)) return;
    const madeMs = this.definition.expireMs > 0 ? report.madeMs : -Infinity;
    const clearVersion = table.clears.versionOf(entry);
    table.index.select(entry);
    const isOlder = !wins(madeMs + context.clock.offsetMs, clearVersion);
    if (clearVersion === 0 || (isOlder && eraser.isOwed(table, entry, node, report, nowMs))) return;
    // Without Redis, it can only be the work of another shard or of the other sidecar of a pair.
    if (!context.fleet.hasOtherSites) return;
    if (isOlder || this.rules.reader.hasUnknownTag(entry, table.index.find()))
      this.wire.clearNow(table, entry, nowMs);
  }

  inspect(entry: Entry, nowMs: number): void {
    this.rules.reader.read(entry, nowMs);
  }

  sendChanges(budget: number, nowMs: number): number {
    const { table } = this;
    let count = 0;
    for (const feed of this.tagFeeds) {
      for (; count < budget; count++) {
        const key = feed.channel.changes.read(feed.cursor);
        if (key === NONE) break;
        this.address(key, nowMs);
        this.sendTags(key, feed);
        this.renewPart(key, nowMs);
      }
    }
    // Tags go first, but a flood of them must not hold the sums up.
    const limit = count + budget;
    for (; count < limit; count++) {
      const key = table.changes.read(this.cursor);
      if (key === NONE) {
        this.caughtUpMs = nowMs;
        this.behind = 0;
        break;
      }
      const mayHaveGone = table.copies.mayHaveGone(key, this.caughtUpMs, this.behind++, nowMs);
      this.sendKey(key, mayHaveGone ? "set" : "none", nowMs);
    }
    return count;
  }

  backlog(limit: number): number {
    let count = this.table.changes.backlog(this.cursor, limit);
    for (const { channel, cursor } of this.tagFeeds) {
      count += channel.changes.backlog(cursor, limit - count);
    }
    return count;
  }

  restore(budget: number, nowMs: number): boolean {
    const { guard } = this;
    if (!guard) return false;
    if (!guard.hasBegun && !this.wire.resync.hasKeptTables) guard.trustNone();
    for (let count = 0; count < budget && !guard.isDone; count++) {
      const key = guard.next(nowMs);
      if (key !== NONE) this.sendKey(key, "all", nowMs);
    }
    return !guard.isDone;
  }

  resend(key: number, nowMs: number): void {
    this.sendKey(key, "all", nowMs);
  }

  settle(): void {
    this.guard = undefined;
  }

  close(): void {
    this.table.changes.close(this.cursor);
    for (const { channel, cursor } of this.tagFeeds) channel.changes.close(cursor);
    this.table.lingerings.delete(this.lingering);
  }

  end(slice: KeySlice, nowMs: number): boolean {
    const { table } = this;
    (this.zeroer ??= this.wire.senderFor(this.definition)).sendZeros(slice);
    if (this.renewer)
      for (const { channel, senders } of this.tagFeeds)
        for (const sender of senders) sender.send(channel.tags.length, NO_NAME);
    // A key that has begun again has none of the old tags.
    table.index.select(slice);
    const key = table.index.find();
    if (key !== NONE) this.sendKey(key, "all", nowMs);
    return true;
  }

  /** Notes whether a lesson's copy is up to date, and whether it will outlast its key. */
  private noteCopy(entry: Entry, report: Report, nowMs: number): void {
    const { table, lingering, rules } = this;
    const { expireMs } = this.definition;
    table.index.select(entry);
    const key = table.index.find();
    if (key === NONE) {
      const hasEnded = entry.ttlMs === 0 && expireMs > 0 && !rules.reader.isBlank(entry);
      if (hasEnded) this.wire.endings.add(this, entry);
      return;
    }
    table.merge(key, nowMs);
    const endMs = table.endOf(key);
    const own = table.parts.find(key, SELF);
    const isLate =
      lingering.outlasts(Math.max(report.madeMs, this.wire.node.positions.restoredMs), endMs) ||
      expireMs > table.arrivals.lifeMs + ON_TIME_MS ||
      (own !== NONE && table.parts.endOf(own) >= endMs);
    lingering.shown(key, isLate);
    if (!this.guard || this.guard.hasBegun) return;
    const { nodeId } = this.holding;
    const sums = rules.leavesOutOwnPart ? table.mergeWithout(key, nodeId, nowMs) : key;
    const hasSameEnd = isSameEnd(nowMs + entry.ttlMs, endMs, expireMs);
    this.guard.note(key, hasSameEnd && rules.reader.matches(entry, key, sums, nowMs));
  }

  /** A copy that was made anew needs only the tags that are `set`. */
  private sendKey(key: number, tags: "all" | "set" | "none", nowMs: number): void {
    const { table } = this;
    if (this.shape.cellCount !== table.layout.cells.length) this.shape = this.makeShape();
    const { sums, sender, paddingWords } = this.shape;
    this.address(key, nowMs);
    if (tags !== "none") {
      for (const feed of this.tagFeeds)
        if (tags === "all" || table.tags.hasValue(key, feed.channel)) this.sendTags(key, feed);
    }
    if (paddingWords > 0) outgoing.values.fill(0, 0, paddingWords);
    const { nodeId } = this.holding;
    const row = this.rules.leavesOutOwnPart ? table.mergeWithout(key, nodeId, nowMs) : key;
    sums.load(row, outgoing, nowMs);
    sender.send();
    if (this.renewer && this.hasTags(key)) this.renewer.send();
    this.renewPart(key, nowMs);
  }

  /** Puts the key and its remaining life into `outgoing`. */
  private address(key: number, nowMs: number): void {
    const { table } = this;
    table.merge(key, nowMs);
    table.index.readKey(key, outgoing);
    outgoing.ttlMs = ttlUntil(table.endOf(key), nowMs);
    this.lingering.written(key, outgoing.ttlMs);
  }

  private sendTags(key: number, { channel, senders }: TagFeed): void {
    const { tags } = this.table;
    const length = tags.setLength(key, channel);
    if (length === 0) return;
    for (let at = 0; at < length; at++) outgoing.values[at] = tags.valueOf(key, channel.tags[at]);
    for (const sender of senders) sender.send(length, tags.nameOf(key, channel.tags[0]));
  }

  private hasTags(key: number): boolean {
    for (const { channel } of this.tagFeeds) {
      if (this.table.tags.setLength(key, channel) > 0) return true;
    }
    return false;
  }

  /** The node's local entry now ends with the key. The key's own end stays, so nothing is sent. */
  private renewPart(key: number, nowMs: number): void {
    if (!this.rules.hasNativeWriteTo && !(this.renewer && this.hasTags(key))) return;
    const { parts } = this.table;
    const part = parts.find(key, this.holding.nodeId);
    if (part === NONE) return;
    // A part in use must still come up for renewal before the copies end.
    const endMs = this.table.endOf(key) - this.table.connections.graceMs(part);
    if (parts.endOf(part) < endMs) parts.commit(part, this.holding, endMs, nowMs);
  }

  private makeShape(): Shape {
    const { layout, rows } = this.table;
    const gauge = layout.cells.find(({ kind }) => kind === "gauge");
    const carrier = gauge && this.rules.carrier;
    const fields = this.definition.fields.flatMap((field) => {
      const known = isTagKind(field.type.kind) ? 0 : (layout.common([field]).at(0)?.length ?? 0);
      const carries = field.type === carrier?.type && carrier.element < field.length;
      const length = Math.max(known, carries ? carrier.element + 1 : 0);
      return length > 0 ? [{ ...field, length }] : [];
    });
    const cellOf: CellFinder = (type, element, periodMs) => {
      if (type === carrier?.type && element === carrier.element) return gauge;
      return isTagKind(type.kind) ? undefined : layout.find(type, element, periodMs);
    };
    const slots = slotsOf(fields, cellOf);
    return {
      cellCount: layout.cells.length,
      sums: new Projection(rows, slots, this.wire.context.names),
      sender: this.wire.senderFor({ ...this.definition, fields }),
      paddingWords: carrier?.type.isArray ? (slots.at(-1)?.word ?? 0) : 0,
    };
  }
}
