/**
 * Takes another sidecar's records into the engine. A directly connected node's part beats a relayed
 * one; everything else goes by version.
 */
import { MAX_TABLES_PER_PEER } from "../protocol/limits.js";
import { RecordError } from "./bytes.js";
import * as Type from "./format.js";
import { entryState, partState, tagsState, type Hearsay } from "./hearsay.js";
import { RecordReader } from "./reader.js";
import type { Table } from "../sync/store/catalog.js";
import type { Engine } from "../sync/engine.js";
import { KEPT, SELF, type FleetNode } from "../sync/fleet/fleet.js";
import { isSameList } from "../sync/fleet/table-lists.js";
import type { Order } from "../sync/merge/eraser.js";
import type { KeySlice } from "../table/key-index.js";
import { NONE } from "../table/rows.js";
import { beginEntry, changeTag, redateEntry, replaceEntry } from "../sync/merge/changes.js";
import type { Link } from "../sync/link/link.js";
import { wins } from "../sync/merge/order.js";
import type { SummedTable } from "../sync/store/summed-table.js";
import { EMPTY } from "../sync/values/marks.js";
import type { TableHandle } from "../sync/index.js";
import type { OtherSite } from "./site.js";

/**
 * A lifetime grows by the delay each time it crosses to another site. With `write-to` it would go
 * back and forth and grow for ever, so an end this close to the key's is the key's.
 */
const SAME_END_MS = 250;

/** A part this young may have come by way of another sidecar faster than straight from its node. */
const FRESH_MS = 250;

/** A node that came to us so soon after a clear may have left its sidecar before it was cleared. */
const CLEARING_MS = 2000;

/** For so long after it connects, another sidecar may still be restoring a node. */
const RESTORING_MS = 3000;

const MAX_BATCH_AGE_MS = 1000;
const MAX_VERSION_LEAD_MS = 24 * 3_600_000;

export interface MergerHost {
  /** When this data folder first took part, by the shared clock. */
  readonly joinedAt: number;
  /** When an operator had the node forgotten, or 0. */
  forgottenAt(name: string): number;
  /** Whether the node is connected to more than one of the other sidecars. */
  isAtSeveral(name: string, nowMs: number): boolean;
  /** The sender drops our rows of this key, or of all keys, until we confirm its clear. */
  resendAfterClear(from: OtherSite, table: TableHandle, key: Uint8Array | undefined): void;
}

export class Merger {
  /** When we last carried out another sidecar's clear, by the shared clock. */
  private readonly clearedAt = new WeakMap<Table, number>();
  /** Connected nodes that have less than the parts which have just come. */
  private readonly behind = new Set<FleetNode>();

  constructor(
    private readonly engine: Engine,
    private readonly host: MergerHost,
    private readonly hearsay: Hearsay,
  ) {}

  /** Throws a `RecordError` for a batch that makes no sense. Its earlier records stay applied. */
  apply(batch: Buffer, sentMs: number, from: OtherSite, nowMs: number): void {
    const { engine } = this;
    const reader = new RecordReader(batch, engine.context, engine.catalog);
    // Times and versions are stored, so one that is absurd would do harm long after.
    if (Math.abs(reader.writtenMs - sentMs) > MAX_BATCH_AGE_MS)
      throw new RecordError("a batch is dated apart from its message");
    reader.baseMs += from.skewMs;
    reader.maxVersion = nowMs + engine.context.clock.offsetMs + MAX_VERSION_LEAD_MS;
    let hasNewLists = false;
    try {
      for (let type = reader.next(); type !== undefined; type = reader.next()) {
        if (type === Type.PART) this.part(reader, from, nowMs);
        else if (type === Type.ENTRY) this.entry(reader, from, nowMs);
        else if (type === Type.TAGS) this.tags(reader, from, nowMs);
        else if (type === Type.CLEAR) this.clear(reader, from, nowMs);
        else if (type === Type.TABLE_STATE) this.tableState(reader, from, nowMs);
        else if (type === Type.NODE) hasNewLists = this.node(reader, from) || hasNewLists;
        else throw new RecordError(`a record has the unknown type ${type}`);
      }
    } finally {
      if (hasNewLists) engine.survey(nowMs);
      for (const link of engine.links)
        if (this.behind.has(link.node)) link.holdRestore(nowMs)(nowMs);
      this.behind.clear();
    }
  }

  private get offsetMs(): number {
    return this.engine.context.clock.offsetMs;
  }

  private part(reader: RecordReader, from: OtherSite, nowMs: number): void {
    const table = reader.summedTable;
    const { parts } = table;
    const version = reader.version();
    let key = reader.findKey();
    const nodeId = reader.nodeIdOf(reader.word());
    let endMs = reader.time();
    reader.values(NONE);
    const node = this.engine.context.fleet.withId(nodeId);
    // The node's own sidecar has applied our clears, whatever its clock said at the time.
    const isFirstHand = node !== undefined && from.nodeNames.has(node.name);
    if (this.isCleared(reader, from, isFirstHand ? Infinity : version, nowMs)) return;
    if (node && !isFirstHand && version < this.host.forgottenAt(node.name)) return;

    const holding = parts.holdingOf(nodeId);
    let part = key === NONE ? NONE : parts.find(key, nodeId);
    const isNewKey = key === NONE;
    const isNewPart = part === NONE;
    if (nodeId === KEPT && !this.takesKept(table, part, version, nowMs)) return;
    if (part === NONE) {
      if (endMs <= nowMs) return;
      part = table.addPart(key, holding, nowMs);
      key = parts.keyOf(part);
      if (node && this.isMissed(reader, node, from, version, nowMs)) this.behind.add(node);
    } else if (nodeId === KEPT) {
      endMs = Math.max(endMs, parts.endOf(part));
    } else if (
      node?.isConnected &&
      parts.hasLess(part, NONE, nowMs) &&
      this.isMissed(reader, node, from, version, nowMs)
    ) {
      this.behind.add(node);
    } else if (node?.isConnected) {
      // Ours stands. If the sender has it second-hand, a higher version makes it stand everywhere.
      if (version >= parts.versions.get(part) && !isFirstHand && !reader.isSameAs(part)) {
        parts.versions.set(part, version);
        parts.commit(part, holding, parts.endOf(part), nowMs);
      }
      return;
    } else if (node && this.mayHaveRestarted(table, part, node, from, nowMs)) {
      if (parts.hasLess(NONE, part, nowMs)) return;
    } else if (isFirstHand) {
      // Versions settle only between two that both hear the node, or a late one. A restart may have lost some.
      const mayBeStale = from.lagMs > MAX_BATCH_AGE_MS || this.host.isAtSeveral(node.name, nowMs);
      if (version < parts.versions.get(part) && mayBeStale) return;
    } else if (!isNewer(version, parts.versions.get(part), reader, part)) {
      return;
    }
    const isNews =
      isNewKey || !reader.isSameAs(part) || Math.abs(endMs - table.endOf(key)) > SAME_END_MS;
    if (!isNews) endMs = Math.min(endMs, table.endOf(key));
    const { turnover } = table;
    const mayBeLost = table.keepsCounts && isFirstHand && !isNewPart && from.isInStep(nowMs);
    if (mayBeLost && endMs > parts.endOf(part) && turnover.kept.hasBegunAgain(part, false, nowMs))
      turnover.keep(part, nowMs);
    const rise = table.climbs.countOf(NONE) - table.climbs.countOf(part);
    table.peaks?.willChange(key, part, nowMs);
    reader.copyTo(part);
    if (isNewPart && node && nowMs < node.positions.keptUntilMs) turnover.giveBack(part, nowMs);
    // These may be the very counts that wait for our verdict.
    if (node?.isConnected) this.linkOf(node)?.resync.evidence.ruleOutAdding();
    if (node && !node.isConnected) holding.isRelayed = true;
    parts.commit(part, holding, endMs, nowMs);
    if (!node || !this.behind.has(node)) parts.versions.set(part, version);
    if (node) table.connections.relayed(part, node);
    if (isNewPart && node && isHearsay(from, node))
      this.hearsay.add(parts.changes, part, partState(table, part));
    if (isNews) table.publish(key, endMs, nowMs, rise);
    if (!node || !table.peaks) return;
    // A join brings old entries too, which their remaining life gives away once the lists are known.
    const { arrivals, peaks } = table;
    const touchedMs = arrivals.lifeMs > 0 ? arrivals.touchedMs(endMs) : version - this.offsetMs;
    const hasRisen = !isNewPart && rise > 0 && from.isInStep(nowMs);
    peaks.changed(key, part, hasRisen || peaks.isRecent(touchedMs), nowMs);
  }

  /** What was kept since we joined we have kept too, so then only a fall is news: a node has returned. */
  private takesKept({ parts }: SummedTable, part: number, version: number, nowMs: number): boolean {
    if (version < this.host.joinedAt) return part === NONE || parts.hasLess(part, NONE, nowMs);
    const isFresh = version > nowMs + this.offsetMs - CLEARING_MS;
    return isFresh && part !== NONE && parts.hasLess(NONE, part, nowMs);
  }

  /**
   * Whether a connected node may have lost what the part says it had: it came here restarted, or we
   * cleared it after another sidecar had.
   */
  private isMissed(
    { table, currentKey }: RecordReader,
    node: FleetNode,
    from: OtherSite,
    version: number,
    nowMs: number,
  ): boolean {
    const link = node.isConnected && this.linkOf(node);
    if (!link) return false;
    const hasMoved = !from.nodeNames.has(node.name) && version < link.sinceMs + this.offsetMs;
    if (hasMoved && link.resync.verdict !== "kept") return true;
    const isCleared = (table.clears?.versionOf(currentKey) ?? 0) > 0;
    // As the node connects, the other sidecar may know better what to add or to clear.
    const wasUnsure = link.resync.verdict !== "kept" && link.resync.twin.lostMs > -Infinity;
    if ((wasUnsure || isCleared) && nowMs < Math.max(node.judgedMs, link.sinceMs) + RESTORING_MS)
      return true;
    // A node that has yet to be taught has been sent no clear on this connection.
    if (!table.clears || !isCleared || !link.resync.isTeaching) return false;
    const isFresh =
      version >
      Math.max(nowMs + this.offsetMs - FRESH_MS, (this.clearedAt.get(table) ?? 0) + FRESH_MS);
    return !isFresh || table.clears.isOwed(currentKey, node.positions.cleared, nowMs);
  }

  private linkOf(node: FleetNode): Link | undefined {
    return this.engine.links.find((link) => link.node === node);
  }

  /** While we were apart, one of us may have restored the node without the other's counts. */
  private mayHaveRestarted(
    { parts }: SummedTable,
    part: number,
    node: FleetNode,
    from: OtherSite,
    nowMs: number,
  ): boolean {
    if (
      from.isInStep(nowMs) ||
      !(parts.hasLess(NONE, part, nowMs) || parts.hasLess(part, NONE, nowMs))
    )
      return false;
    return node.wasHereAt(parts.versions.get(part) - this.offsetMs);
  }

  private entry(reader: RecordReader, from: OtherSite, nowMs: number): void {
    const table = reader.sharedTable;
    const version = reader.version();
    let row = reader.findKey();
    const origin = reader.word();
    const nodeId = reader.nodeIdOf(origin >>> 1);
    const endMs = reader.time();
    reader.values(NONE);
    if (this.isCleared(reader, from, version, nowMs)) return;
    const { context } = this.engine;
    const mark = table.marks.ofRow(NONE);
    const isSameMark = mark === (row === NONE ? EMPTY : table.marks.ofRow(row));
    const isNew = row === NONE;
    if (isNew) {
      if (endMs <= nowMs) return;
      row = table.insert(nowMs);
      if (mark !== EMPTY) beginEntry(table, reader.currentKey, true, nodeId, context);
    } else {
      const laterMs = endMs - table.ends.get(row);
      // Counts go with the later touch. Within the delay between sites, they have mostly grown.
      const touch = isSameMark && Math.abs(laterMs) > SAME_END_MS ? laterMs : 0;
      const isSame = touch === 0 && reader.isSameAs(row);
      const isFromOrigin =
        isSameMark && nodeId === table.originOf(row) && from.isInStep(nowMs) && !isSame;
      const tie =
        touch ||
        Number(isFromOrigin) ||
        (isSameMark && !isSame && laterMs) ||
        reader.compareTo(row);
      if (!wins(version, table.versions.get(row), tie)) return;
      if (isSameMark && mark !== EMPTY && version > table.versions.get(row))
        redateEntry(table, reader.currentKey, row, context);
      // The same update of a node that is connected to both.
      if (isSame) {
        table.versions.set(row, version);
        return;
      }
      if (!isSameMark || nodeId === SELF) replaceEntry(table, reader.currentKey, row, context);
    }
    reader.copyTo(row);
    table.commit(row, nodeId, endMs, origin % 2 === 1);
    table.versions.set(row, version);
    const author = context.fleet.withId(nodeId);
    if (isNew && isHearsay(from, author))
      this.hearsay.add(table.changes, row, entryState(table, row));
    if (isSameMark || !author?.isConnected) return;
    // Its author has told us something else since, so must be sent it like any other node.
    table.noteCrossed(row);
    table.changes.touch(row);
  }

  private tags(reader: RecordReader, from: OtherSite, nowMs: number): void {
    const table = reader.summedTable;
    const { tags } = table;
    const { context } = this.engine;
    const { names } = context;
    const key = reader.findKey();
    const areNew = key !== NONE && tags.all.every((tag) => tags.authorOf(key, tag) === 0);
    for (let left = reader.word(); left > 0; left--) {
      const version = reader.version();
      const { tag, value, name } = reader.tagValue();
      const author = reader.nodeIdOf(reader.word());
      const atMs = reader.time();
      if (key === NONE || this.isCleared(reader, from, version, nowMs)) continue;
      const [ownName, theirName] = [names.nameOf(tags.nameOf(key, tag)), names.nameOf(name)];
      const order =
        value - tags.valueOf(key, tag) || Number(theirName > ownName) - Number(theirName < ownName);
      if (!wins(version, tag.versions.get(key), order)) continue;
      if (order === 0 && tags.authorOf(key, tag) !== 0) tag.versions.set(key, version);
      else
        changeTag(
          table,
          reader.currentKey,
          key,
          tag,
          { value, name, author, version, atMs },
          context,
        );
    }
    if (areNew && from.isAnswering) {
      for (const { changes } of tags.channels)
        this.hearsay.add(changes, key, tagsState(table, key));
    }
    // Replaced values concern only the nodes that the sender wrote them to.
    for (let left = reader.word(); left > 0; left--) {
      reader.tagValue();
      reader.signed();
    }
  }

  private clear(reader: RecordReader, from: OtherSite, nowMs: number): void {
    const { table, currentKey } = reader;
    const version = reader.version();
    reader.findKey();
    reader.signed();
    const endMs = reader.time();
    if (endMs <= nowMs) return;
    this.carryOut(table, currentKey, { version, endMs }, nowMs);
    const { keyBytes, keyStart, keyLength } = currentKey;
    const key = Uint8Array.from(keyBytes.subarray(keyStart, keyStart + keyLength));
    this.host.resendAfterClear(from, table, key);
  }

  private tableState(reader: RecordReader, from: OtherSite, nowMs: number): void {
    const { table } = reader;
    const version = reader.version();
    const flags = reader.word();
    const hasWipe = reader.signed() > 0;
    const endMs = reader.time();
    if (table.kind === "shared" && table.size > 0 && flags & Type.HAS_RELAYED)
      table.hasRelayed = true;
    if (!hasWipe || endMs <= nowMs) return;
    this.carryOut(table, undefined, { version, endMs }, nowMs);
    this.host.resendAfterClear(from, table, undefined);
  }

  /** Returns whether the node's list has changed. */
  private node(reader: RecordReader, from: OtherSite): boolean {
    const node = reader.node();
    const length = reader.word(MAX_TABLES_PER_PEER + 1) - 1;
    const tables = Array.from({ length }, () => reader.definition());
    if (length < 0 || (node.tables && (node.isConnected || !from.nodeNames.has(node.name))))
      return false;
    if (!node.isConnected) node.isListing = false;
    if (isSameList(node.tables, tables)) return false;
    node.tables = tables;
    return true;
  }

  private carryOut(table: Table, key: KeySlice | undefined, order: Order, nowMs: number): void {
    const { eraser } = this.engine;
    const { clears } = table;
    const heldVersion = (key ? clears?.versionOf(key) : clears?.wipe?.version) ?? 0;
    // One that is about to end may be the echo of our own, which has just ended.
    if (order.endMs - nowMs <= SAME_END_MS || !wins(order.version, heldVersion)) return;
    if (order.version <= this.host.joinedAt - CLEARING_MS) {
      eraser.recall(table, key, order, nowMs);
      return;
    }
    this.clearedAt.set(table, nowMs + this.offsetMs);
    if (key) eraser.clearKey(table, key, nowMs, order);
    else eraser.clearTable(table, nowMs, order);
  }

  /** A sidecar that has yet to apply a clear sends what survives it again afterwards. */
  private isCleared(
    reader: RecordReader,
    from: OtherSite,
    version: number,
    nowMs: number,
  ): boolean {
    const { table, currentKey } = reader;
    const { clears } = table;
    if (!clears) return false;
    return (
      clears.dropsRelayed(currentKey, from.clearedStamp, nowMs) ||
      (!from.isOlder && version < clears.versionOf(currentKey))
    );
  }
}

/** The rows of a node that is elsewhere are not published anyway. */
function isHearsay(from: OtherSite, author: FleetNode | undefined): boolean {
  return from.isAnswering && !author?.isConnected && !author?.isElsewhere;
}

/** Between equal versions the values decide, the same way at every site. */
function isNewer(version: number, ownVersion: number, reader: RecordReader, row: number): boolean {
  return wins(version, ownVersion, reader.compareTo(row));
}
