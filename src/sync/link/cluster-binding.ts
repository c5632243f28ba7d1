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
import { NONE, RUN_ROWS } from "../../table/rows.js";
import type { Binding, Weight, Wire } from "./binding.js";
import { wins } from "../merge/order.js";
import type { Report } from "../merge/report.js";
import type { CopyReader } from "./copy-reader.js";
import { isTagKind } from "../values/layout.js";
import { isSameEnd, ttlUntil } from "../values/lifetime.js";
import { outgoing, outgoingRun, type Sender } from "./outbox.js";
import type { Holding } from "../store/parts.js";
import { SumSender } from "./sum-sender.js";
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
  /** Those of them that write to the local table. */
  readonly emulated: TagSender[];
}

const run = new Int32Array(RUN_ROWS);
const ends = new Float64Array(RUN_ROWS);

export class ClusterBinding implements Binding, Ender {
  private readonly cursor: Cursor;
  private readonly tagFeeds: TagFeed[] = [];
  private readonly renewer: Sender | undefined;
  private readonly holding: Holding;
  private tester: Sender | undefined;
  private readonly sums: SumSender;
  /** By feed, how many tags go with the key that is being sent. */
  private readonly lengths: number[];
  private guard: Guard | undefined;
  private readonly lingering: Lingering;
  private zeroer: Sender | undefined;
  private caughtUpStamp = 0;
  private caughtUpMs: number;

  constructor(
    readonly table: SummedTable,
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
    const [copied, emulated = []] = targets.map((target) =>
      TagSender.allFor(table.tags, target, wire),
    );
    const senders = [...copied, ...emulated];
    for (const channel of new Set(senders.map((sender) => sender.channel))) {
      const own = senders.filter((sender) => sender.channel === channel);
      this.tagFeeds.push({
        channel,
        cursor: channel.changes.open(),
        senders: own,
        emulated: own.filter((sender) => emulated.includes(sender)),
      });
    }
    table.copies.noteClusterTable(definition.expireMs, wire.outbox.output.hasTimedUpdates);
    if (rules.leavesOutOwnPart) table.sums.hasOthers = true;
    this.renewer = local && wire.senderFor({ ...local, fields: [] });
    this.holding = table.parts.holdingOf(wire.node.id);
    this.cursor = table.changes.open();
    const channels = this.tagFeeds.map(({ channel }) => channel);
    this.lengths = channels.map(() => 0);
    this.sums = new SumSender(table, definition, channels, rules.carrier, wire);
    this.caughtUpMs = nowMs;
    table.copies.noteEvictions(rules.size, rules.hasNativeWriteTo || local !== undefined);
    const { resync, node } = wire;
    this.guard = new Guard(table.rows, {
      endOf: (key) => table.endOf(key),
      isFor: () => true,
      evicted: () => resync.evictedFrom(definition.name),
      wasHeld: (key) =>
        table.arrivals.touchedMs(table.endOf(key)) < node.positions.sentMs &&
        table.tags.channels.every((own) => table.tags.stampOf(key, own) <= node.positions.acked),
      mayRepeat: () => true,
    });
    this.lingering = new Lingering(definition.expireMs, this);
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
    else if (table.index.find() === NONE) this.wire.endings.add(this, entry);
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
        this.sendTags(key, feed.channel, feed.senders);
        this.renewPart(key, nowMs);
      }
    }
    // Tags go first, but a flood of them must not hold the sums up.
    const limit = count + budget;
    while (count < limit) {
      const read = table.changes.readAll(this.cursor, run, Math.min(limit - count, RUN_ROWS));
      if (read === 0) {
        this.caughtUpMs = nowMs;
        this.caughtUpStamp = this.wire.context.fleet.stamp;
        break;
      }
      this.sendSums(read, nowMs);
      count += read;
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

  outlasted(key: number): void {
    this.table.index.readKey(key, outgoing);
    this.wire.endings.add(this, outgoing);
  }

  end(slice: KeySlice, nowMs: number): boolean {
    const { table } = this;
    (this.zeroer ??= this.wire.senderFor(this.definition)).sendZeros(slice);
    table.index.select(slice);
    const key = table.index.find();
    // A key that has begun again has none of the old tags, but the node's new counts must live on.
    if (key !== NONE) outgoing.ttlMs = ttlUntil(table.endOf(key), nowMs);
    for (const { channel, emulated } of this.tagFeeds)
      for (const sender of emulated) sender.send(channel.tags.length, NO_NAME);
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

  /** Sends the keys in `run`. Those that need only their sums go together. */
  private sendSums(count: number, nowMs: number): void {
    const { table, rules } = this;
    const takesRun = !rules.leavesOutOwnPart && !this.renewer && this.sums.takesRuns;
    let plain = 0;
    for (let i = 0; i < count; i++) {
      const needsTags = this.mayLackTags(run[i], nowMs) && this.hasValues(run[i]);
      if (takesRun && !needsTags) run[plain++] = run[i];
      else this.sendKey(run[i], needsTags ? "set" : "none", nowMs);
    }
    if (plain === 0) return;
    table.mergeAll(run, plain, ends, nowMs);
    outgoingRun.count = plain;
    for (let i = 0; i < plain; i++) outgoingRun.ttlsMs[i] = ttlUntil(ends[i], nowMs);
    for (let i = 0; i < plain; i++) this.lingering.written(run[i], outgoingRun.ttlsMs[i]);
    this.sums.sendRun(run, nowMs);
    if (rules.hasNativeWriteTo) for (let i = 0; i < plain; i++) this.renewPart(run[i], nowMs);
  }

  /** A copy that was made anew needs only the tags that are `set`. */
  private sendKey(key: number, which: "all" | "set" | "none", nowMs: number): void {
    const { table, tagFeeds, lengths } = this;
    const { tags } = table;
    this.address(key, nowMs);
    for (let at = 0; at < tagFeeds.length; at++) {
      const { channel } = tagFeeds[at];
      const isSent = which === "all" || (which === "set" && tags.hasValue(key, channel));
      lengths[at] = isSent ? tags.setLength(key, channel) : 0;
    }
    const { nodeId } = this.holding;
    const row = this.rules.leavesOutOwnPart ? table.mergeWithout(key, nodeId, nowMs) : key;
    this.sums.send(key, row, lengths, nowMs);
    if (this.renewer) {
      for (const [at, feed] of tagFeeds.entries())
        if (lengths[at] > 0) this.sendTags(key, feed.channel, feed.emulated);
      if (this.hasTags(key)) this.renewer.send();
    }
    this.renewPart(key, nowMs);
  }

  private mayLackTags(key: number, nowMs: number): boolean {
    const { copies, tags } = this.table;
    if (this.tagFeeds.length === 0) return false;
    if (copies.mayHaveGone(key, this.caughtUpMs, nowMs)) return true;
    // This very update may evict the entry that has just been given them.
    const isNew = ({ channel }: TagFeed): boolean =>
      tags.stampOf(key, channel) > this.caughtUpStamp;
    return copies.mayBeFull && this.tagFeeds.some(isNew);
  }

  /** Puts the key and its remaining life into `outgoing`. */
  private address(key: number, nowMs: number): void {
    const { table } = this;
    table.merge(key, nowMs);
    table.index.readKey(key, outgoing);
    outgoing.ttlMs = ttlUntil(table.endOf(key), nowMs);
    this.lingering.written(key, outgoing.ttlMs);
  }

  private sendTags(key: number, channel: Channel, senders: readonly TagSender[]): void {
    const { tags } = this.table;
    const length = tags.setLength(key, channel);
    if (length === 0) return;
    for (let at = 0; at < length; at++) outgoing.values[at] = tags.valueOf(key, channel.tags[at]);
    for (const sender of senders) sender.send(length, tags.nameOf(key, channel.tags[0]));
  }

  private hasValues(key: number): boolean {
    for (const { channel } of this.tagFeeds)
      if (this.table.tags.hasValue(key, channel)) return true;
    return false;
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
}
