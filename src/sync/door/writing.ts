/** What an operator sets, clears or imports, as changes that go to the disk and the nodes. */
import type { KeySlice } from "../../table/key-index.js";
import { NONE } from "../../table/rows.js";
import type { Engine } from "../engine.js";
import { FORGOTTEN, KEPT, SELF, type FleetNode } from "../fleet/fleet.js";
import type { Link } from "../link/link.js";
import { beginEntry, changeTag, replaceEntry } from "../merge/changes.js";
import { nextVersion } from "../merge/order.js";
import type { Table } from "../store/catalog.js";
import type { Context } from "../store/context.js";
import type { SharedTable } from "../store/shared-table.js";
import type { SummedTable } from "../store/summed-table.js";
import type { Tag } from "../store/tags.js";
import { isTagKind, type Layout } from "../values/layout.js";
import { FOREVER_MS } from "../values/lifetime.js";
import { NO_NAME } from "../values/server-names.js";
import { sliceOf } from "./reading.js";
import type { KeyRecord, Mark, NodeRecord, PartRecord, TableRecord, ValueRecord } from "./types.js";

function markAt(stamp: number, progress: "acked" | "cleared", nodes: FleetNode[]): Mark {
  return { nodes, isReachedBy: (node: FleetNode) => node.positions[progress] >= stamp };
}

export function setKeys(
  { eraser, context }: Engine,
  table: Table,
  keys: readonly Buffer[],
  values: readonly ValueRecord[],
  endMs: number,
  isTimed: boolean,
  nowMs: number,
): Mark {
  const nodes = eraser.nodesWith(table);
  const writer = new KeyWriter(context, nowMs, 0);
  for (const key of keys.map(sliceOf)) {
    table.index.select(key);
    if (table.kind === "shared") writer.setShared(table, key, values, SELF, endMs);
    else writer.setSummed(table, key, values, endMs, isTimed);
  }
  return markAt(++context.fleet.stamp, "acked", nodes);
}

export function clear(
  { eraser, context }: Engine,
  tables: readonly Table[],
  keys: ReadonlyMap<object, Buffer> | undefined,
  nowMs: number,
): Mark {
  // Asked first, since a relayed table may be replaced by a summed one as soon as it is empty.
  const nodes = [...new Set(tables.flatMap((table) => eraser.nodesWith(table)))];
  for (const table of tables) {
    const key = keys?.get(table);
    if (!keys) eraser.clearTable(table, nowMs);
    else if (key) eraser.clearKey(table, sliceOf(key), nowMs);
  }
  return markAt(context.fleet.stamp, "cleared", nodes);
}

/** Writes the key that is selected in a table's index. It serves one slice, in which no time passes. */
class KeyWriter {
  constructor(
    private readonly context: Context,
    private readonly nowMs: number,
    private readonly wallOffsetMs: number,
  ) {}

  setShared(
    table: SharedTable,
    key: KeySlice,
    values: readonly ValueRecord[],
    author: number,
    endMs: number,
    isMixed = false,
  ): void {
    const { context } = this;
    const known = table.index.find();
    const row = known || table.insert(this.nowMs);
    const isLate = author === SELF || context.fleet.withId(author)?.isConnected === true;
    // Even with the same mark, or a busy node's next report would undo the counts.
    if (known === NONE) beginEntry(table, key, isLate, 0, context);
    else replaceEntry(table, key, row, context);
    this.store(table.layout, row, values);
    table.commit(row, author, endMs, isMixed);
    if (isLate && author !== SELF) {
      // Its author is to be sent it too.
      table.noteCrossed(row);
      table.changes.touch(row);
    }
    if (table.versions.hasColumn || context.fleet.hasOtherSites)
      table.versions.set(row, this.versionAfter(table.versions.get(row), table, key));
  }

  setSummed(
    table: SummedTable,
    slice: KeySlice,
    values: readonly ValueRecord[],
    endMs: number,
    isTimed: boolean,
  ): void {
    const { parts, tags } = table;
    const known = table.index.find();
    const part =
      (known && parts.find(known, SELF)) || table.addPart(known, parts.holdingOf(SELF), this.nowMs);
    const key = parts.keyOf(part);
    const isNamed = (tag: Tag): boolean => values.some(({ cell }) => tags.tagOf(cell) === tag);
    const hasOtherBan = tags.all.some((tag) => !isNamed(tag) && tags.hasIn(part, tag));
    // A timed tag that this command does not name keeps its end, or shares a later one.
    let ownEndMs = hasOtherBan ? parts.endOf(part) : endMs;
    if (isTimed && tags.all.some(isNamed)) ownEndMs = Math.max(ownEndMs, endMs);
    const counts = values.filter(({ cell }) => !isTagKind(cell.kind));
    table.peaks?.settle(key);
    this.store(parts.layout, part, counts);
    for (const tag of tags.all) {
      const own = values.filter(({ cell }) => tags.tagOf(cell) === tag);
      if (own.length === 0) continue;
      this.changeTag(table, slice, key, own, SELF, this.nowMs);
      // A tag in the operator's part ends with it, however long the nodes keep the key.
      if (isTimed) tags.writeIn(part, tag, tags.valueOf(key, tag), tags.nameOf(key, tag));
      else tags.writeIn(part, tag, 0, NO_NAME);
    }
    parts.commit(part, parts.holdingOf(SELF), ownEndMs, this.nowMs);
    table.publish(key, ownEndMs, this.nowMs);
    table.keepUntil(key, endMs, this.nowMs);
  }

  /** Returns false for an entry that has ended. */
  importShared(table: SharedTable, { key, parts: [entry], isMixed }: KeyRecord): boolean {
    const endMs = this.endOf(entry);
    if (endMs <= this.nowMs) return false;
    const author = this.nodeIdOf(entry.node);
    const node = this.context.fleet.withId(author);
    if (node && !node.isConnected) node.positions.isOwedRestore = true;
    this.setShared(table, sliceOf(key), entry.values, author, endMs, isMixed);
    return true;
  }

  /** Returns false if no part is left to store. */
  importSummed(table: SummedTable, record: KeyRecord): boolean {
    const { parts } = table;
    let key = table.index.find();
    let isAlive = false;
    for (const given of record.parts) {
      const endMs = this.endOf(given);
      const nodeId = given.isKept ? KEPT : this.nodeIdOf(given.node);
      if (endMs <= this.nowMs || (nodeId === FORGOTTEN && !given.isKept)) continue;
      const positions = this.context.fleet.withId(nodeId)?.positions;
      if (positions) positions.isOwedRestore = true;
      const holding = parts.holdingOf(nodeId);
      const known = key === NONE ? NONE : parts.find(key, nodeId);
      const part = known || table.addPart(key, holding, this.nowMs);
      key = parts.keyOf(part);
      table.peaks?.settle(key);
      this.store(parts.layout, part, given.values);
      parts.commit(part, holding, endMs, this.nowMs);
      table.publish(key, endMs, this.nowMs);
      isAlive = true;
    }
    if (!isAlive) return false;
    for (const { values, node, setAt } of record.tags) {
      this.changeTag(
        table,
        sliceOf(record.key),
        key,
        values,
        this.nodeIdOf(node),
        this.pastMs(setAt),
      );
    }
    return true;
  }

  /** A server's ID and name go together, so the half that is not given is emptied. */
  private changeTag(
    table: SummedTable,
    slice: KeySlice,
    key: number,
    values: readonly ValueRecord[],
    author: number,
    atMs: number,
  ): void {
    const tag = table.tags.tagOf(values[0].cell);
    const value = values.find(({ words }) => words.length > 0)?.words[0] ?? 0;
    const serverKey = values.find(({ cell }) => cell.kind === "serverKey")?.serverKey ?? "";
    const name = this.context.names.numberOf(serverKey);
    if (!tag) return;
    const version = this.versionAfter(tag.versions.get(key), table, slice);
    changeTag(table, slice, key, tag, { value, name, author, version, atMs }, this.context);
  }

  private versionAfter(heldVersion: number, { clears }: Table, key: KeySlice): number {
    const version = Math.max(heldVersion, clears?.versionOf(key) ?? 0);
    return nextVersion(this.context.clock, this.nowMs, version);
  }

  private store(layout: Layout, row: number, values: readonly ValueRecord[]): void {
    const { rows } = layout;
    for (const { cell, words, startedAt, serverKey } of values) {
      const own = layout.find(cell.type, cell.element, cell.periodMs);
      if (!own) continue;
      const stored = serverKey === undefined ? words : [this.context.names.numberOf(serverKey)];
      stored.forEach((word, at) => rows.set(row, own.column + at, word));
      if (own.kind === "rate") rows.setTime(row, own.startColumn, this.pastMs(startedAt));
    }
  }

  private endOf({ endsAt }: PartRecord): number {
    return endsAt === null ? this.nowMs + FOREVER_MS : endsAt - this.wallOffsetMs;
  }

  /** The exporting host's clock may be ahead of ours. */
  private pastMs(wallMs = Infinity): number {
    return Math.min(this.nowMs, wallMs - this.wallOffsetMs);
  }

  private nodeIdOf(name: string | undefined): number {
    return name === undefined ? SELF : (this.context.fleet.named(name)?.id ?? FORGOTTEN);
  }
}

/** The plain tables that are local here, or for one of the nodes. */
export function plainLocalsWith({ catalog }: Engine, nodes: readonly NodeRecord[]): Set<string> {
  return new Set([...catalog.roles.plainLocals, ...nodes.flatMap(({ localNames }) => localNames)]);
}

/** Past this a resync costs little beside the import, and guards any number of entries. */
const MAX_SET_ENTRIES = 1000;

/**
 * Takes records in slices, between `begin` and `end`. A connected node is treated as one that has
 * lost its tables: its reports cannot lower what is imported, and at the end it is read again and
 * sent what it lacks. That reads all its tables, so a few shared entries go out as `set` sends them.
 */
export class Import {
  readonly counts = { imported: 0, expired: 0, evicted: 0 };
  private readonly releases = new Map<Link, (nowMs: number) => void>();
  private readonly opened = new Map<TableRecord, Table>();

  constructor(private readonly engine: Engine) {}

  /** Returns false at the limit on tables. */
  begin(nodes: readonly NodeRecord[], tables: readonly TableRecord[], nowMs: number): boolean {
    const { engine } = this;
    for (const node of nodes) this.admit(node, nowMs);
    // A table that was relayed must be there before the roles are worked out, to stay shared.
    for (const table of tables) if (table.hasRelayed && !this.open(table)) return false;
    this.opened.clear();
    engine.catalog.roles.plainLocals = plainLocalsWith(engine, nodes);
    engine.survey(nowMs);
    return true;
  }

  /** `wallOffsetMs` is the time of day less `nowMs`. Stops and returns false at the limit on tables. */
  apply(records: readonly KeyRecord[], nowMs: number, wallOffsetMs: number): boolean {
    const { engine, counts } = this;
    const isLikeSet =
      engine.options.relay &&
      counts.imported + records.length <= MAX_SET_ENTRIES &&
      records.every(({ table }) => table.kind === "shared");
    for (const link of engine.links) {
      if (isLikeSet && link.isInSync) continue;
      if (!this.releases.has(link)) this.releases.set(link, link.holdRestore(nowMs));
    }
    // A table is dropped whenever it is empty and unused, also between two slices.
    for (const [record, table] of this.opened) {
      if (!engine.catalog.tables.includes(table)) this.opened.delete(record);
    }
    const writer = new KeyWriter(engine.context, nowMs, wallOffsetMs);
    for (const record of records) {
      const table = this.opened.get(record.table) ?? this.open(record.table);
      if (!table) return false;
      const { evictions } = table;
      table.index.select(sliceOf(record.key));
      const isAlive =
        table.kind === "shared"
          ? writer.importShared(table, record)
          : writer.importSummed(table, record);
      table.fit(nowMs);
      counts[isAlive ? "imported" : "expired"]++;
      counts.evicted += table.evictions - evictions;
    }
    return true;
  }

  end(nowMs: number): void {
    const { engine } = this;
    engine.survey(nowMs);
    for (const [link, release] of this.releases) if (engine.links.includes(link)) release(nowMs);
  }

  /** What a node has said itself about a table outranks the record. */
  private admit({ name, tables }: NodeRecord, nowMs: number): void {
    const { engine } = this;
    const node = engine.context.fleet.admit(name);
    if (!node || engine.links.some((link) => link.node === node)) return;
    node.absentSinceMs ??= nowMs;
    if (!tables) return;
    const all = [...tables, ...(node.tables ?? [])];
    node.tables = [...new Map(all.map((own) => [own.name, own])).values()];
    node.isListing = false;
  }

  private open(record: TableRecord): Table | undefined {
    const { catalog, context } = this.engine;
    const table = catalog.open(record.kind, record.identity);
    if (!table) return undefined;
    table.extend(record.fields);
    if (table.kind === "shared") table.hasRelayed ||= record.hasRelayed;
    // This gives it the cap and `persist` that the settings have for it.
    const definitions = [...context.fleet.nodes].flatMap((node) => node.tables ?? []);
    const definition = definitions.find((own) => catalog.find(own) === table);
    if (definition) catalog.tableFor(definition);
    this.opened.set(record, table);
    return table;
  }
}
