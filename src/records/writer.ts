/** Writes the engine's state as records, and cuts them into batches. */
import type { Field } from "../protocol/definition.js";
import type { Engine } from "../sync/engine.js";
import type { Positions } from "../sync/fleet/positions.js";
import type { Table } from "../sync/store/catalog.js";
import type { Clears } from "../sync/store/clears.js";
import type { Context, TableIdentity } from "../sync/store/context.js";
import { FORGOTTEN, KEPT, SELF, type FleetNode } from "../sync/fleet/fleet.js";
import type { SharedTable } from "../sync/store/shared-table.js";
import type { SummedTable } from "../sync/store/summed-table.js";
import type { Tag } from "../sync/store/tags.js";
import { RUN_ROWS, type Rows } from "../table/rows.js";
import { ByteWriter, putWord } from "./bytes.js";
import * as Type from "./format.js";
import { IS_NAME, IS_TIME, shapeOf, type Shape } from "./shape.js";

export interface Batches {
  /** Valid until the next `take` but one. */
  readonly bytes: Buffer;
  /** Where each batch's header begins. */
  readonly starts: readonly number[];
}

/** More than any record takes besides its key, its values and its texts. */
const ROOM = 96;
const MAX_CELL_BYTES = 20;

// Of the run of rows that is being written.
const one = new Int32Array(1);
const keys = new Int32Array(RUN_ROWS);
const nodeIds = new Int32Array(RUN_ROWS);
const mixed = new Int32Array(RUN_ROWS);
const versions = new Float64Array(RUN_ROWS);
const ends = new Float64Array(RUN_ROWS);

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
    one[0] = row;
    this.entries(table, one, 1);
  }

  entries(table: SharedTable, run: Int32Array, count: number): void {
    table.gatherOrigins(run, count, nodeIds, mixed);
    table.versions.gather(run, count, versions);
    table.ends.gather(run, count, ends);
    this.rowsOf(table, run, run, count);
  }

  part(table: SummedTable, part: number): void {
    one[0] = part;
    this.parts(table, one, 1);
  }

  /** Writes nothing for a part that is on its way out with a forgotten node. */
  parts(table: SummedTable, run: Int32Array, count: number): void {
    table.parts.gather(run, count, keys, nodeIds, ends);
    table.parts.versions.gather(run, count, versions);
    this.rowsOf(table, keys, run, count);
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
    this.enter(table);
    const nodeId = this.mention(table.parts.nodeOf(part));
    if (nodeId === FORGOTTEN && table.parts.nodeOf(part) !== KEPT) return;
    this.keyed(Type.REMOVE_PART, table, table.parts.keyOf(part));
    this.out.word(nodeId);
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

  private anyVersion(version: number): void {
    this.type(Type.VERSION);
    this.out.signed(version - this.lastVersion);
    this.lastVersion = version;
  }

  private time(atMs: number): void {
    this.span(atMs - this.baseMs);
  }

  /** One that the reader refuses would cost the rest of the batch too. */
  private span(spanMs: number): void {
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

  private tagValue({ cell }: Tag, value: number, name: number): void {
    const { out } = this;
    out.reserve(ROOM);
    out.word(cell.type.bit);
    out.word(cell.element);
    out.word(value);
    out.text(this.context.names.nameOf(name), ROOM);
  }

  /** Writes entries or parts, of which all but the keys and the values has been gathered. */
  private rowsOf(table: Table, keyRun: Int32Array, run: Int32Array, count: number): void {
    const { out } = this;
    const { index } = table;
    const isShared = table.kind === "shared";
    const rows = isShared ? table.rows : table.parts.rows;
    let nodeId = 0;
    for (let i = 0; i < count; i++) {
      const isNewBatch = i === 0 || out.at > this.batchEnd;
      if (isNewBatch) this.enter(table);
      if (isNewBatch || nodeIds[i] !== nodeIds[i - 1]) nodeId = this.mention(nodeIds[i]);
      if (!isShared && nodeId === FORGOTTEN && nodeIds[i] !== KEPT) continue;
      out.reserve(2 * ROOM + index.maxBytes + this.shape.cellCount * MAX_CELL_BYTES);
      if (versions[i] > 0) {
        out.word8(Type.VERSION);
        out.signed(versions[i] - this.lastVersion);
        this.lastVersion = versions[i];
      }
      out.word8(isShared ? Type.ENTRY : Type.PART);
      out.key(index, keyRun[i]);
      out.word(isShared ? 2 * nodeId + mixed[i] : nodeId);
      this.time(ends[i]);
      this.values(rows, run[i]);
    }
  }

  private values(rows: Rows, row: number): void {
    const { out, baseMs } = this;
    const { columns } = this.shape;
    const page = rows.pageOf(row);
    const start = rows.startOf(row);
    let { view, at } = out;
    for (let i = 0; i < columns.length; i++) {
      const column = columns[i];
      if (column < IS_TIME) {
        at = putWord(view, at, page[(start + column) | 0] | 0);
        continue;
      }
      out.at = at;
      if (column < IS_NAME) this.span(rows.timesOf(row)[(start + column - IS_TIME) >> 1] - baseMs);
      else this.name(page[start + column - IS_NAME]);
      ({ view, at } = out);
    }
    out.at = at;
  }

  private name(name: number): void {
    this.out.text(this.context.names.nameOf(name), this.shape.cellCount * MAX_CELL_BYTES);
  }
}
