/**
 * Puts stored records back into an engine. Each record is a state, not an event, so a later one
 * replaces an earlier one and time plays no part: what has expired goes at the end.
 */
import { RecordError } from "./bytes.js";
import * as Type from "./format.js";
import { RecordReader } from "./reader.js";
import { MAX_PEER_NAME_BYTES, MAX_TABLES_PER_PEER } from "../protocol/limits.js";
import { MAX_TABLES, type Table } from "../sync/store/catalog.js";
import type { Engine } from "../sync/engine.js";
import { KEPT } from "../sync/fleet/fleet.js";
import { Positions } from "../sync/fleet/positions.js";
import { addUnknownPast } from "../sync/merge/pasts.js";
import { markOfTag, placeOf } from "../sync/values/marks.js";
import { NONE, Scan } from "../table/rows.js";

const STEPS = 65_536;

/** A table's drop is recorded after the rows of the one that took its place. */
const MAX_REPLAYED_TABLES = 2 * MAX_TABLES;

export class Replay {
  /** The engine's clock at the last batch. */
  lastMs = 0;
  anchor: { readonly engineMs: number; readonly reading: Type.ClockReading } | undefined;
  /** The file being read has had its last record. */
  hasEnded = false;
  /** The file being read knows of no old values but those of tags, and of no versions without Redis. */
  isFormat1 = false;
  private hasOffset = false;
  private readonly flags = new Map<Table, number>();

  constructor(private readonly engine: Engine) {
    engine.catalog.maxTables = MAX_REPLAYED_TABLES;
  }

  /** Throws a `RecordError` for a batch that makes no sense. Its earlier records stay applied. */
  apply(batch: Buffer): void {
    const reader = new RecordReader(batch, this.engine.context, this.engine.catalog);
    this.lastMs = Math.max(this.lastMs, reader.writtenMs);
    for (let type = reader.next(); type !== undefined; type = reader.next()) {
      if (type === Type.ENTRY) this.entry(reader);
      else if (type === Type.PART) this.part(reader);
      else if (type <= Type.DROP_TABLE || type === Type.PAST) this.tableRecord(type, reader);
      else this.fleetRecord(type, reader);
    }
  }

  /**
   * Versions begin at the time of day, so that they keep their meaning if Redis is added. From then on
   * they follow the engine's clock, which no one can set.
   */
  setTimeOfDay(wallMs: number, engineMs: number): void {
    const { clock } = this.engine.context;
    if (!this.hasOffset) clock.offsetMs = Math.max(clock.offsetMs, Math.floor(wallMs - engineMs));
    this.hasOffset = true;
  }

  /** Readies the engine to run from `nowMs`. What this removes must reach the journal too. */
  finish(nowMs: number): void {
    const { engine } = this;
    const { nodes, forgotten } = engine.context.fleet;
    for (const positions of [...[...nodes].map((node) => node.positions), ...forgotten.values()]) {
      if (positions.heardMs === Infinity) positions.heardMs = positions.lostMs = this.lastMs;
      positions.ackedMs = Math.min(positions.ackedMs, this.lastMs);
    }
    for (const node of engine.context.fleet.nodes) {
      // A node is not to blame for the time in which there was no stickd to connect to.
      node.absentSinceMs = nowMs - Math.max(0, this.lastMs - (node.absentSinceMs ?? this.lastMs));
      node.isListing = node.tables === undefined;
    }
    for (const table of engine.catalog.tables) {
      const wipe = table.clears?.wipe;
      const flags = this.flags.get(table) ?? 0;
      if (wipe && flags & Type.IS_EMPTYING) engine.eraser.empty(table, wipe);
      if (table.kind === "shared") {
        table.hasRelayed = table.size > 0 && (flags & Type.HAS_RELAYED) !== 0;
        continue;
      }
      const scan = new Scan(table.rows);
      for (let key = scan.next(); key !== NONE; key = scan.next()) {
        if (table.parts.firstOf(key) === NONE) table.remove(key);
      }
      table.connections.zeroAll();
    }
    // Before any node connects, or its report could renew what ended while stickd was down.
    for (const table of engine.catalog.tables) {
      while (table.nextDueMs <= nowMs) table.maintain(nowMs, STEPS);
    }
    engine.survey(nowMs);
    engine.catalog.followLists();
    for (const { arrivals } of engine.catalog.tables) arrivals.take();
    engine.catalog.maxTables = MAX_TABLES;
  }

  /** Drops the tables that have been given `persist: false` since. Returns whether there were any. */
  dropUnwanted(): boolean {
    const { catalog, context } = this.engine;
    const definitions = [...context.fleet.nodes]
      .flatMap((node) => node.tables ?? [])
      .filter(({ name }) => catalog.roles.settingsOf(name).persist === false);
    const unwanted = catalog.tables.filter((table) =>
      definitions.some((definition) => catalog.find(definition) === table),
    );
    for (const table of unwanted) catalog.drop(table);
    return unwanted.length > 0;
  }

  private entry(reader: RecordReader): void {
    const table = reader.sharedTable;
    const known = reader.findKey();
    const origin = reader.word();
    const nodeId = reader.nodeIdOf(origin >>> 1);
    const endMs = reader.time();
    const row = known || table.index.insert();
    table.commit(row, nodeId, endMs, origin % 2 === 1);
    table.versions.set(row, reader.version());
    reader.values(row);
  }

  private part(reader: RecordReader): void {
    const table = reader.summedTable;
    const { parts } = table;
    const key = reader.findKey() || table.index.insert();
    const nodeId = reader.nodeIdOf(reader.word());
    if (nodeId === KEPT && this.isFormat1) throw new RecordError("a part belongs to no node");
    const endMs = reader.time();
    const part = parts.find(key, nodeId) || parts.insert(key, nodeId);
    parts.commit(part, parts.holdingOf(nodeId), endMs, reader.baseMs);
    parts.versions.set(part, reader.version());
    table.publish(key, endMs, reader.baseMs);
    reader.values(part);
  }

  private tags(reader: RecordReader): void {
    const table = reader.summedTable;
    const { tags } = table;
    const { clock, names } = this.engine.context;
    const key = reader.findKey() || table.index.insert();
    for (let left = reader.word(); left > 0; left--) {
      const { tag, value, name } = reader.tagValue();
      tags.write(key, tag, value, name, reader.nodeIdOf(reader.word()), reader.time());
      const version = reader.version();
      const assumed = this.isFormat1 ? tags.changedAtMs(key, tag) + clock.offsetMs : 0;
      tag.versions.set(key, version || assumed);
    }
    for (let left = reader.word(); left > 0; left--) {
      const { tag, value, name } = reader.tagValue();
      const past = { version: 0, stamp: this.stamp(reader), except: 0 };
      const mark = markOfTag(value, names.nameOf(name));
      table.history.select(reader.currentKey, placeOf(tag.cell), mark).add(past);
    }
  }

  private tableRecord(type: number, reader: RecordReader): void {
    const { engine } = this;
    const { table } = reader;
    switch (type) {
      case Type.TAGS:
        this.tags(reader);
        break;
      case Type.REMOVE_KEY: {
        const row = reader.findKey();
        if (row !== NONE) table.remove(row);
        break;
      }
      case Type.REMOVE_PART: {
        // The key stays even with no part: the record of one that it gained may still follow.
        const { parts } = reader.summedTable;
        const key = reader.findKey();
        const nodeId = reader.nodeIdOf(reader.word());
        const part = key === NONE ? NONE : parts.find(key, nodeId);
        if (part !== NONE) parts.remove(part, parts.holdingOf(nodeId));
        break;
      }
      case Type.CLEAR: {
        const key = reader.currentKey;
        reader.findKey();
        const stamp = this.stamp(reader);
        engine.eraser.clearsOf(table).add(key, stamp, reader.time(), reader.version());
        if (this.isFormat1) addUnknownPast(table.history, key, stamp);
        break;
      }
      case Type.PAST:
        table.history.selectDigest(reader.word(), reader.word()).put({
          version: reader.reading(),
          stamp: this.stamp(reader),
          except: reader.nodeIdOf(reader.word()),
        });
        break;
      case Type.TABLE_STATE:
        this.tableState(table, reader);
        break;
      case Type.DROP_TABLE:
        engine.catalog.drop(table);
        break;
      default:
        throw new RecordError(`a record has the unknown type ${type}`);
    }
  }

  private tableState(table: Table, reader: RecordReader): void {
    const flags = reader.word(Type.HAS_RELAYED | Type.IS_EMPTYING);
    const [stamp, endMs] = [this.stamp(reader), reader.time()];
    const version = reader.version() || reader.baseMs + this.engine.context.clock.offsetMs;
    if (stamp > 0) this.engine.eraser.clearsOf(table).wipe = { stamp, endMs, version };
    this.flags.set(table, flags);
  }

  private fleetRecord(type: number, reader: RecordReader): void {
    const { catalog } = this.engine;
    switch (type) {
      case Type.NODE: {
        const node = reader.node();
        const length = reader.word(MAX_TABLES_PER_PEER + 1) - 1;
        node.tables = length < 0 ? undefined : Array.from({ length }, () => reader.definition());
        break;
      }
      case Type.NODE_MARKS: {
        const node = reader.node();
        const { positions } = node;
        positions.acked = this.stamp(reader);
        positions.cleared = this.stamp(reader);
        const isAbsent = reader.word(1) === 1;
        const sinceMs = reader.time();
        node.absentSinceMs = isAbsent ? sinceMs : undefined;
        // From format 2, the exact ones follow.
        positions.ackedMs = positions.lostMs = positions.heardMs = node.absentSinceMs ?? Infinity;
        break;
      }
      case Type.POSITIONS:
        this.positions(reader);
        break;
      case Type.FORGET:
        catalog.forget(reader.node());
        break;
      case Type.ROLES: {
        const names = new Set<string>();
        for (let left = reader.word(); left > 0; left--) names.add(reader.tableName());
        catalog.roles.plainLocals = names;
        break;
      }
      case Type.OFFSET:
        this.engine.context.clock.offsetMs = reader.reading();
        this.hasOffset = true;
        break;
      case Type.CLOCK: {
        const engineMs = reader.time();
        this.stamp(reader);
        const reading = {
          wallMs: reader.float(),
          uptimeMs: reader.float(),
          bootId: reader.text(255),
        };
        this.setTimeOfDay(reading.wallMs, engineMs);
        this.anchor = { engineMs, reading };
        this.lastMs = Math.max(this.lastMs, engineMs);
        break;
      }
      case Type.END:
        this.hasEnded = true;
        break;
      default:
        throw new RecordError(`a record has the unknown type ${type}`);
    }
  }

  private positions(reader: RecordReader): void {
    const { fleet } = this.engine.context;
    const name = reader.name(MAX_PEER_NAME_BYTES);
    const known = fleet.named(name)?.positions;
    const positions = known ?? new Positions(0);
    positions.acked = this.stamp(reader);
    positions.cleared = this.stamp(reader);
    const flags = reader.word(
      Type.IS_OWED_RESTORE | Type.IS_IN_STEP | Type.HAS_WRITE_TIMES | Type.HAS_KEPT_COUNTS,
    );
    positions.isOwedRestore = (flags & Type.IS_OWED_RESTORE) !== 0;
    positions.ackedMs = reader.pastTime();
    positions.lostMs = reader.pastTime();
    positions.heardMs = reader.pastTime();
    positions.keptUntilMs = flags & Type.HAS_KEPT_COUNTS ? Infinity : -Infinity;
    const hasWriteTimes = (flags & Type.HAS_WRITE_TIMES) !== 0;
    positions.sentMs = positions.sendingMs = hasWriteTimes ? reader.pastTime() : -Infinity;
    positions.restoredMs = hasWriteTimes ? reader.pastTime() : -Infinity;
    if (flags & Type.IS_IN_STEP) positions.heardMs = Infinity;
    if (!known) fleet.remember(name, positions);
  }

  /** Reads a stamp, and keeps new ones above it. */
  private stamp(reader: RecordReader): number {
    const { fleet } = this.engine.context;
    const stamp = reader.reading();
    fleet.stamp = Math.max(fleet.stamp, stamp);
    return stamp;
  }
}
