/** Reads the pieces that records are made of, within one batch. What a record means is up to the caller. */
import { DATA_TYPES, MAX_ARRAY_LENGTH } from "../protocol/data-types.js";
import type { Field, TableDefinition } from "../protocol/definition.js";
import { Entry, WORDS_PER_VALUE } from "../protocol/entry.js";
import * as Limits from "../protocol/limits.js";
import { RUN_UPDATES } from "../protocol/updates.js";
import type { Catalog, Table } from "../sync/store/catalog.js";
import { keyShapeOf, type Context, type TableIdentity } from "../sync/store/context.js";
import { FORGOTTEN, SELF, type FleetNode } from "../sync/fleet/fleet.js";
import { MAX_CELLS, type Cell } from "../sync/values/layout.js";
import type { SharedTable } from "../sync/store/shared-table.js";
import type { SummedTable } from "../sync/store/summed-table.js";
import type { Tag } from "../sync/store/tags.js";
import type { KeyShape } from "../table/key-index.js";
import { NONE, type Rows } from "../table/rows.js";
import { ByteReader, MAX_READING, RecordError } from "./bytes.js";
import * as Type from "./format.js";

const FIXED_KEY_SIZES = { integer: 4, ip: 4, ipv6: 16, string: undefined, binary: undefined };

export interface TagValue {
  readonly tag: Tag;
  readonly value: number;
  readonly name: number;
}

/** Holds the key of the record being read. */
const key = new Entry();

const previewed = Array.from({ length: RUN_UPDATES }, () => new Entry());
const likelyRows = new Int32Array(RUN_UPDATES);

export class RecordReader extends ByteReader {
  /** The writer's clock when it began the batch. */
  readonly writtenMs: number;
  /** The same moment on our clock. */
  baseMs: number;
  maxVersion = MAX_READING;
  readonly currentKey = key;
  private current: Table | undefined;
  private keyShape: KeyShape = { maxBytes: 0, isText: false };
  /** In the order of the values. */
  private cells: Cell[] = [];
  private numbersBeforeName = 0;
  /** -1 for a table without `server_key`. */
  private numbersAfterName = -1;
  private previewedTo = 0;
  private readonly versions: number[] = [];
  private versionCount = 0;
  private versionsRead = 0;
  private lastVersion = 0;
  private readonly nodeIds = new Map([
    [SELF, SELF],
    [FORGOTTEN, FORGOTTEN],
  ]);

  constructor(
    batch: Buffer,
    private readonly context: Context,
    private readonly catalog: Catalog,
  ) {
    super(batch);
    this.baseMs = this.writtenMs = this.float();
    if (!Number.isInteger(this.baseMs)) throw new RecordError("a time is not whole");
  }

  /** The type of the next record, or `undefined` at the end. Takes in names and tables on the way. */
  next(): number | undefined {
    this.versionCount = this.versionsRead = 0;
    while (!this.isDone) {
      const type = this.word();
      if (type === Type.NAME) this.readName();
      else if (type === Type.TABLE) this.readTable();
      else if (type === Type.VERSION) this.readVersion();
      else {
        if (this.at > this.previewedTo && (type === Type.ENTRY || type === Type.PART))
          this.preview(type);
        return type;
      }
    }
    return undefined;
  }

  get table(): Table {
    if (!this.current) throw new RecordError("a record comes before its table");
    return this.current;
  }

  get sharedTable(): SharedTable {
    const { table } = this;
    if (table.kind !== "shared") throw new RecordError("an entry is in a summed table");
    return table;
  }

  get summedTable(): SummedTable {
    const { table } = this;
    if (table.kind !== "summed") throw new RecordError("a part or tag is in a shared table");
    return table;
  }

  /** Reads a key into `currentKey`, selects it in the table's index, and returns its row or `NONE`. */
  findKey(): number {
    const { index } = this.table;
    const { maxBytes, isText } = this.keyShape;
    this.key(key);
    let isValid = isText ? key.keyLength <= maxBytes : key.keyLength === maxBytes;
    for (let i = 0; isText && i < key.keyLength; i++)
      isValid &&= key.keyBytes[key.keyStart + i] !== 0;
    if (!isValid) throw new RecordError("a key does not fit its table");
    index.select(key);
    return index.find();
  }

  /** The version of this record, or of its next tag; 0 if it has none. */
  version(): number {
    return this.versionsRead < this.versionCount ? this.versions[this.versionsRead++] : 0;
  }

  time(): number {
    const spanMs = this.signed();
    if (Math.abs(spanMs) > Type.MAX_SPAN_MS) throw new RecordError("a time is out of range");
    return this.baseMs + spanMs;
  }

  /** For a time that may be "never". */
  pastTime(): number {
    const atMs = this.time();
    return this.baseMs - atMs === Type.MAX_SPAN_MS ? -Infinity : atMs;
  }

  /** Our ID for a node that the batch refers to. */
  nodeIdOf(reference: number): number {
    const id = this.nodeIds.get(reference);
    if (id === undefined) throw new RecordError("a record refers to a node that has no name");
    return id;
  }

  node(): FleetNode {
    const node = this.context.fleet.withId(this.nodeIdOf(this.word()));
    if (!node) throw new RecordError("a record refers to no node");
    return node;
  }

  /** Reads values into a row of entries or parts. `NONE` takes those that are not wanted. */
  values(row: number): void {
    const { rows, cells } = this;
    for (let i = 0; i < cells.length; i++) {
      const { kind, column, startColumn } = cells[i];
      rows.set(row, column, kind === "serverKey" ? this.serverName() : this.word());
      if (kind === "rate" || kind === "counter64") rows.set(row, column + 1, this.word());
      if (kind === "rate") rows.setTime(row, startColumn, this.time());
    }
  }

  /** Orders the values that were read into `NONE` against a row's, leaving out rates' starts. */
  compareTo(row: number): number {
    const { rows } = this;
    const { names } = this.context;
    for (const { kind, column } of this.cells) {
      const [read, stored] = [rows.get(NONE, column), rows.get(row, column)];
      if (read !== stored && kind === "serverKey")
        return names.nameOf(read) < names.nameOf(stored) ? -1 : 1;
      if (read !== stored) return read - stored;
      if (kind !== "rate" && kind !== "counter64") continue;
      const order = rows.get(NONE, column + 1) - rows.get(row, column + 1);
      if (order !== 0) return order;
    }
    return 0;
  }

  isSameAs(row: number): boolean {
    return this.compareTo(row) === 0;
  }

  /** Copies the values that were read into `NONE`. */
  copyTo(row: number): void {
    const { rows } = this;
    for (const { kind, column, startColumn } of this.cells) {
      rows.set(row, column, rows.get(NONE, column));
      if (kind === "rate" || kind === "counter64")
        rows.set(row, column + 1, rows.get(NONE, column + 1));
      if (kind === "rate") rows.setTime(row, startColumn, rows.getTime(NONE, startColumn));
    }
  }

  tagValue(): TagValue {
    const type = DATA_TYPES[this.word(DATA_TYPES.length - 1)];
    const tag = this.summedTable.tags.tagOf({ type, element: this.word() });
    if (!tag) throw new RecordError("a tag is not among its table's fields");
    return { tag, value: this.word(), name: this.serverName() };
  }

  tableName(): string {
    return this.text(Limits.MAX_TABLE_NAME_BYTES);
  }

  definition(): TableDefinition {
    const identity = this.identity();
    const fields = this.fields();
    if (identity.name === "") throw new RecordError("a name is empty");
    if (fields.some(({ type }, at) => at > 0 && type.bit <= fields[at - 1].type.bit))
      throw new RecordError("a node's fields are out of order");
    return { ...identity, fields, expireMs: this.word(Limits.MAX_TIME_MS) };
  }

  /** Fetches the memory for the run of entries or parts that begins here, and stays where it is. */
  private preview(type: number): void {
    const start = this.at;
    let count = 0;
    do {
      this.key(previewed[count]);
      if (previewed[count].keyLength > this.keyShape.maxBytes) break;
      this.skipNumbers(this.numbersBeforeName);
      if (this.numbersAfterName >= 0) this.skip(this.word());
      this.skipNumbers(this.numbersAfterName);
    } while (++count < RUN_UPDATES && this.skipToRecord() === type);
    this.table.index.locate(previewed, count, likelyRows);
    this.previewedTo = this.at - 1;
    this.at = start;
  }

  private skipToRecord(): number | undefined {
    if (this.isDone) return undefined;
    const type = this.word();
    if (type !== Type.VERSION) return type;
    this.skipNumbers(1);
    return this.word();
  }

  private get rows(): Rows {
    const { table } = this;
    return (table.kind === "shared" ? table : table.parts).rows;
  }

  private readVersion(): void {
    this.lastVersion += this.signed();
    if (this.lastVersion < 0 || this.lastVersion > this.maxVersion || this.versionCount > MAX_CELLS)
      throw new RecordError("a version is out of range");
    this.versions[this.versionCount++] = this.lastVersion;
  }

  private serverName(): number {
    return this.context.names.numberOf(this.text(Limits.MAX_SERVER_KEY_BYTES));
  }

  private readName(): void {
    const reference = this.word();
    const node = this.context.fleet.admit(this.name(Limits.MAX_PEER_NAME_BYTES));
    if (!node) throw new RecordError("the limit on nodes is reached");
    if (reference > FORGOTTEN) this.nodeIds.set(reference, node.id);
  }

  private readTable(): void {
    const kind = this.word(1) === 0 ? "shared" : "summed";
    const identity = this.identity();
    const fields = this.fields();
    const table = this.catalog.open(kind, identity);
    if (!table) throw new RecordError("the limit on tables is reached");
    table.extend(fields);
    const { layout } = table.kind === "shared" ? table : table.parts;
    this.cells = fields.flatMap(({ type, length, periodMs }) =>
      Array.from({ length }, (_, element) => {
        const cell = layout.find(type, element, periodMs);
        if (!cell) throw new RecordError("the limit on a table's fields is reached");
        return cell;
      }),
    );
    const nameAt = this.cells.findIndex(({ kind }) => kind === "serverKey");
    const numbersIn = (cells: Cell[]): number =>
      cells.reduce((sum, { kind }) => sum + WORDS_PER_VALUE[kind], 0);
    this.numbersBeforeName = 2 + numbersIn(nameAt < 0 ? this.cells : this.cells.slice(0, nameAt));
    this.numbersAfterName = nameAt < 0 ? -1 : numbersIn(this.cells.slice(nameAt));
    this.current = table;
    this.keyShape = keyShapeOf(identity);
  }

  private identity(): TableIdentity {
    const name = this.tableName();
    const keyType = Type.KEY_TYPES[this.word(Type.KEY_TYPES.length - 1)];
    const keySize = this.word(Limits.MAX_KEY_BYTES);
    if (keySize === 0 || keySize !== (FIXED_KEY_SIZES[keyType] ?? keySize)) {
      throw new RecordError(`a key of type ${keyType} has size ${keySize}`);
    }
    return { name, keyType, keySize };
  }

  private fields(): Field[] {
    return Array.from({ length: this.word(MAX_CELLS) }, () => {
      const type = DATA_TYPES[this.word(DATA_TYPES.length - 1)];
      const length = this.word(type.isArray ? MAX_ARRAY_LENGTH : 1);
      const periodMs = this.word(type.kind === "rate" ? Limits.MAX_TIME_MS : 0);
      if (length === 0 || (type.kind === "rate" && periodMs === 0)) {
        throw new RecordError(`${type.name} has no length or no period`);
      }
      return { type, length, periodMs };
    });
  }
}
