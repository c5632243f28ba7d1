/** Writes the engine's state as records, and cuts them into batches. */
import type { Field } from "../protocol/definition.js";
import type { Engine } from "../sync/engine.js";
import type { Positions } from "../sync/fleet/positions.js";
import type { Table } from "../sync/store/catalog.js";
import type { Clears } from "../sync/store/clears.js";
import type { Context, TableIdentity } from "../sync/store/context.js";
import { FORGOTTEN, KEPT, SELF, type FleetNode } from "../sync/fleet/fleet.js";
import { fieldsOf, type Cell, type Layout } from "../sync/values/layout.js";
import type { SharedTable } from "../sync/store/shared-table.js";
import type { SummedTable } from "../sync/store/summed-table.js";
import type { Tag } from "../sync/store/tags.js";
import type { Versions } from "../sync/store/versions.js";
import type { Rows } from "../table/rows.js";
import { ByteWriter, putWord } from "./bytes.js";
import * as Type from "./format.js";

export interface Batches {
  /** Valid until the next `take` but one. */
  readonly bytes: Buffer;
  /** Where each batch's header begins. */
  readonly starts: readonly number[];
}

/** More than any record takes besides its key, its values and its texts. */
const ROOM = 96;
const MAX_CELL_BYTES = 20;

/** Added to a column that holds no plain word. */
const IS_TIME = 1 << 20;
const IS_NAME = 1 << 21;

/** A table's columns in the order of its fields. */
interface Shape {
  readonly cellCount: number;
  readonly fields: readonly Field[];
  readonly columns: Int32Array;
}

export class RecordWriter {
  private out = new ByteWriter();
  private spare = new ByteWriter();
  private starts: number[] = [];
  /** The current batch takes no record that would begin after this. */
  private batchEnd = -1;
  private baseMs = 0;
  private nowMs = 0;
  private table: Table | undefined;
  private shape: Shape = { cellCount: 0, fields: [], columns: new Int32Array(0) };
  private readonly shapes = new WeakMap<Table, Shape>();
  private readonly named = new Set<number>();
  private lastVersion = 0;
  private lastNamed = SELF;

  private readonly context: Context;

  /** `headerBytes` are left free before each batch. */
  constructor(
    engine: Engine,
    private readonly headerBytes: number,
    private readonly batchBytes: number,
  ) {
    this.context = engine.context;
  }

  get sizeBytes(): number {
    return this.out.at;
  }

  /** Batches begun from here on are dated `nowMs`. */
  setTime(nowMs: number): void {
    this.nowMs = nowMs;
  }

  take(): Batches {
    const taken = { bytes: this.out.bytes.subarray(0, this.out.at), starts: this.starts };
    [this.out, this.spare] = [this.spare, this.out];
    this.discard();
    return taken;
  }

  discard(): void {
    this.out.at = 0;
    this.starts = [];
    this.batchEnd = -1;
  }

  entry(table: SharedTable, row: number): void {
    this.enter(table);
    const origin = this.mention(table.originOf(row));
    this.versionOf(table.versions, row);
    this.keyed(Type.ENTRY, table, row);
    this.out.word(2 * origin + (table.isMixed(row) ? 1 : 0));
    this.values(table.rows, row, table.ends.get(row));
  }

  /** Writes nothing for a part that is on its way out with a forgotten node. */
  part(table: SummedTable, part: number): void {
    if (!this.partHead(Type.PART, table, part)) return;
    this.values(table.parts.rows, part, table.parts.endOf(part));
  }

  /** Writes nothing for a key whose tags were never set. */
  tags(table: SummedTable, key: number): void {
    const { tags } = table;
    let count = 0;
    for (const tag of tags.all) if (tags.authorOf(key, tag) !== 0) count++;
    if (count === 0) return;
    this.enter(table);
    for (const tag of tags.all) this.mention(tags.authorOf(key, tag) || SELF);
    if (tags.all.some((tag) => tag.versions.get(key) > 0)) {
      for (const tag of tags.all)
        if (tags.authorOf(key, tag) !== 0) this.anyVersion(tag.versions.get(key));
    }
    this.keyed(Type.TAGS, table, key);
    this.out.word(count);
    for (const tag of tags.all) {
      if (tags.authorOf(key, tag) === 0) continue;
      this.tagValue(tag, tags.valueOf(key, tag), tags.nameOf(key, tag));
      this.out.word(this.mention(tags.authorOf(key, tag)));
      this.time(tags.changedAtMs(key, tag));
    }
    // Format 1 has the replaced values here.
    this.out.word(0);
  }

  past(table: Table, row: number): void {
    const { out } = this;
    const { history } = table;
    const { version, stamp, except } = history.read(row);
    this.enter(table);
    const exception = this.mention(except || SELF);
    this.type(Type.PAST);
    out.word(history.digestOf(row, 0));
    out.word(history.digestOf(row, 1));
    out.signed(version);
    out.signed(stamp);
    out.word(exception);
  }

  removeKey(table: Table, row: number): void {
    this.enter(table);
    this.keyed(Type.REMOVE_KEY, table, row);
  }

  removePart(table: SummedTable, part: number): void {
    this.partHead(Type.REMOVE_PART, table, part);
  }

  clear(table: Table, clears: Clears, row: number): void {
    this.enter(table);
    this.version(clears.versions.get(row));
    this.keyed(Type.CLEAR, clears, row);
    this.out.signed(clears.stampOf(row));
    this.time(clears.endOf(row));
  }

  tableState(table: Table, isEmptying: boolean): void {
    const { out } = this;
    const wipe = table.clears?.wipe;
    this.enter(table);
    this.version(wipe?.version ?? 0);
    this.type(Type.TABLE_STATE);
    out.word(
      (table.kind === "shared" && table.hasRelayed ? Type.HAS_RELAYED : 0) |
        (isEmptying ? Type.IS_EMPTYING : 0),
    );
    out.signed(wipe?.stamp ?? 0);
    this.time(wipe?.endMs ?? this.baseMs);
  }

  dropTable(table: Table): void {
    this.enter(table);
    this.type(Type.DROP_TABLE);
  }

  node(node: FleetNode): void {
    const { out } = this;
    this.nodeHead(Type.NODE, node);
    out.word(node.tables ? node.tables.length + 1 : 0);
    for (const definition of node.tables ?? []) {
      this.definition(definition, definition.fields);
      out.word(definition.expireMs);
    }
  }

  nodeMarks(node: FleetNode): void {
    const { out } = this;
    this.nodeHead(Type.NODE_MARKS, node);
    out.signed(node.positions.acked);
    out.signed(node.positions.cleared);
    out.word(node.absentSinceMs === undefined ? 0 : 1);
    this.time(node.absentSinceMs ?? this.baseMs);
    this.positions(node.name, node.positions);
  }

  /** By name, since the node may have been forgotten. */
  positions(name: string, positions: Positions): void {
    const { out } = this;
    const { acked, cleared, ackedMs, lostMs, heardMs, sentMs, restoredMs, isOwedRestore } =
      positions;
    this.enterBatch();
    this.type(Type.POSITIONS);
    out.text(name, ROOM);
    out.signed(acked);
    out.signed(cleared);
    const writeTimes = Math.max(sentMs, restoredMs) > -Infinity ? [sentMs, restoredMs] : [];
    out.word(
      (isOwedRestore ? Type.IS_OWED_RESTORE : 0) |
        (heardMs === Infinity ? Type.IS_IN_STEP : 0) |
        (writeTimes.length > 0 ? Type.HAS_WRITE_TIMES : 0) |
        (positions.keptUntilMs === Infinity ? Type.HAS_KEPT_COUNTS : 0),
    );
    for (const atMs of [ackedMs, lostMs, heardMs, ...writeTimes]) this.time(atMs);
  }

  forget(node: FleetNode): void {
    this.nodeHead(Type.FORGET, node);
  }

  roles(plainLocals: ReadonlySet<string>): void {
    this.enterBatch();
    this.type(Type.ROLES);
    this.out.word(plainLocals.size);
    for (const name of plainLocals) this.out.text(name, 0);
  }

  clock({ wallMs, uptimeMs, bootId }: Type.ClockReading): void {
    const { out } = this;
    this.enterBatch();
    this.type(Type.OFFSET);
    out.signed(this.context.clock.offsetMs);
    this.type(Type.CLOCK);
    this.time(this.nowMs);
    out.signed(this.context.fleet.stamp);
    out.float(wallMs);
    out.float(uptimeMs);
    out.text(bootId, 0);
  }

  end(): void {
    this.enterBatch();
    this.type(Type.END);
  }

  private enterBatch(): void {
    const { out } = this;
    if (out.at <= this.batchEnd) return;
    out.reserve(this.headerBytes + ROOM);
    this.starts.push(out.at);
    this.batchEnd = out.at + this.batchBytes;
    out.at += this.headerBytes;
    out.float((this.baseMs = this.nowMs));
    this.table = undefined;
    this.lastVersion = 0;
    this.named.clear();
    this.lastNamed = SELF;
  }

  private enter(table: Table): void {
    this.enterBatch();
    if (table === this.table && this.shape.cellCount === table.layout.cells.length) return;
    this.table = table;
    let shape = this.shapes.get(table);
    if (shape?.cellCount !== table.layout.cells.length) {
      shape = shapeOf(table.kind === "shared" ? table.layout : table.parts.layout);
      this.shapes.set(table, shape);
    }
    this.shape = shape;
    const start = this.out.at;
    this.type(Type.TABLE);
    this.out.word(table.kind === "shared" ? 0 : 1);
    this.definition(table.identity, shape.fields);
    this.batchEnd += Math.min(this.out.at - start, this.batchBytes / 8);
  }

  private definition({ name, keyType, keySize }: TableIdentity, fields: readonly Field[]): void {
    const { out } = this;
    out.text(name, ROOM + fields.length * MAX_CELL_BYTES);
    out.word(Type.KEY_TYPES.indexOf(keyType));
    out.word(keySize);
    out.word(fields.length);
    for (const { type, length, periodMs } of fields) {
      out.word(type.bit);
      out.word(length);
      out.word(periodMs);
    }
  }

  /** Names the node if this batch has not yet, and returns the number to refer to it by. */
  private mention(nodeId: number): number {
    if (nodeId === this.lastNamed || nodeId === SELF) return nodeId;
    if (!this.named.has(nodeId)) {
      const node = this.context.fleet.withId(nodeId);
      if (!node) return FORGOTTEN;
      this.named.add(nodeId);
      this.type(Type.NAME);
      this.out.word(nodeId);
      this.out.text(node.name, 0);
    }
    return (this.lastNamed = nodeId);
  }

  private version(version: number): void {
    if (version > 0) this.anyVersion(version);
  }

  private versionOf(versions: Versions, row: number): void {
    if (!versions.hasColumn) return;
    versions.load(row);
    if (versions.loaded > 0) this.anyVersion(versions.loaded);
  }

  private anyVersion(version: number): void {
    this.type(Type.VERSION);
    this.out.signed(version - this.lastVersion);
    this.lastVersion = version;
  }

  /** One that the reader refuses would cost the rest of the batch too. */
  private time(atMs: number): void {
    const spanMs = atMs - this.baseMs;
    this.out.signed(
      Math.abs(spanMs) > Type.MAX_SPAN_MS ? Math.sign(spanMs) * Type.MAX_SPAN_MS : spanMs,
    );
  }

  private type(type: number): void {
    this.out.reserve(ROOM);
    this.out.word8(type);
  }

  private keyed(type: number, { index }: Pick<Table, "index">, row: number): void {
    const { out } = this;
    out.reserve(ROOM + index.maxBytes + this.shape.cellCount * MAX_CELL_BYTES);
    out.word8(type);
    out.key(index, row);
  }

  private nodeHead(type: number, node: FleetNode): void {
    this.enterBatch();
    const id = this.mention(node.id);
    this.type(type);
    this.out.word(id);
  }

  private partHead(type: number, table: SummedTable, part: number): boolean {
    this.enter(table);
    const nodeId = this.mention(table.parts.nodeOf(part));
    if (nodeId === FORGOTTEN && table.parts.nodeOf(part) !== KEPT) return false;
    if (type === Type.PART) this.versionOf(table.parts.versions, part);
    this.keyed(type, table, table.parts.keyOf(part));
    this.out.word(nodeId);
    return true;
  }

  private tagValue({ cell }: Tag, value: number, name: number): void {
    const { out } = this;
    out.reserve(ROOM);
    out.word(cell.type.bit);
    out.word(cell.element);
    out.word(value);
    out.text(this.context.names.nameOf(name), ROOM);
  }

  /** The row's end, and then its values. */
  private values(rows: Rows, row: number, endMs: number): void {
    const { out, baseMs } = this;
    const { columns } = this.shape;
    const page = rows.pageOf(row);
    const times = rows.timesOf(row);
    const start = rows.startOf(row);
    let { bytes, at } = out;
    for (let i = -1; i < columns.length; i++) {
      const column = i < 0 ? IS_TIME : columns[i];
      if (column < IS_TIME) {
        at = putWord(bytes, at, page[start + column]);
        continue;
      }
      const atMs = i < 0 ? endMs : times[(start + (column & (IS_TIME - 1))) >> 1];
      const spanMs = atMs - baseMs;
      if (column < IS_NAME && (spanMs | 0) === spanMs) {
        at = putWord(bytes, at, (spanMs << 1) ^ (spanMs >> 31));
        continue;
      }
      out.at = at;
      if (column < IS_NAME) this.time(atMs);
      else this.name(page[start + column - IS_NAME]);
      ({ bytes, at } = out);
    }
    out.at = at;
  }

  private name(name: number): void {
    this.out.text(this.context.names.nameOf(name), this.shape.cellCount * MAX_CELL_BYTES);
  }
}

function columnsOf({ kind, column, startColumn }: Cell): number[] {
  if (kind === "serverKey") return [IS_NAME + column];
  if (kind === "rate") return [column, column + 1, IS_TIME + startColumn];
  return kind === "counter64" ? [column, column + 1] : [column];
}

function shapeOf(layout: Layout): Shape {
  const fields = fieldsOf(layout.cells);
  const cells = fields.flatMap(({ type, length, periodMs }) =>
    Array.from({ length }, (_, element) => layout.find(type, element, periodMs) ?? []).flat(),
  );
  return {
    cellCount: layout.cells.length,
    fields,
    columns: Int32Array.from(cells.flatMap(columnsOf)),
  };
}
