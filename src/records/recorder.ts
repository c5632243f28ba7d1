/**
 * Follows the engine's changes and writes them as records for the journal. Rows are read through
 * cursors, so waiting costs nothing; only removals, which leave no row, are written as they happen.
 */
import { RecordWriter } from "./writer.js";
import type { TableHandle } from "../sync/index.js";
import type { StoreListener, Table } from "../sync/store/catalog.js";
import type { Clears } from "../sync/store/clears.js";
import type { Engine } from "../sync/engine.js";
import type { FleetNode } from "../sync/fleet/fleet.js";
import { isSameList, type TableList } from "../sync/fleet/table-lists.js";
import type { ChangeLog, Cursor } from "../table/change-log.js";
import { RUN_ROWS } from "../table/rows.js";

/** Removals that may wait for a stuck disk. Past this the journal has a gap, which a snapshot closes. */
const MAX_WAITING_BYTES = 32 << 20;
const MAX_SLICE_BYTES = 2 << 20;

/** A table with fewer changed rows waits for the commit, so that its hot keys are written once. */
const FLOOD_ROWS = 2048;
/** Past that, rows are written so many at a time, while the processor still has them at hand. */
const EARLY_ROWS = 192;
const MAX_EARLY_ROWS = 1024;
const MAX_EARLY_BYTES = 512 << 10;

const run = new Int32Array(RUN_ROWS);

function each(write: (row: number) => void): (count: number) => void {
  return (count) => run.subarray(0, count).forEach(write);
}

/** Until rows of the table have been written and measured. A text key may fill little of its length. */
function guessBytesPerRow({ identity }: Table): number {
  return 28 + Math.min(identity.keySize, 32);
}

/** One table's place in the journal. */
interface Stream {
  readonly cursors: Map<ChangeLog, Cursor>;
  clears: Clears | undefined;
  /** The wipe's stamp and the flags, as last written. */
  state: number | undefined;
  isEmptying?: boolean;
}

/** What is stored of a node besides its list. */
type Marks = readonly (number | boolean | undefined)[];

function marksOf({ positions, isOnlyElsewhere, absentSinceMs }: FleetNode): Marks {
  const { acked, cleared, heardMs, sentMs, keptUntilMs, isOwedRestore } = positions;
  // Another sidecar's word moves these on twice a second, which is not worth a write.
  const heard = isOnlyElsewhere ? Math.sign(heardMs) : heardMs;
  return [acked, cleared, heard, sentMs, keptUntilMs, isOwedRestore, absentSinceMs];
}

export class Recorder implements StoreListener {
  readonly writer: RecordWriter;
  /** Records were dropped, so the journal alone no longer gives the state. */
  hasGap = false;
  /** Is told when records that were written early should go to the disk. */
  onFilling: (() => void) | undefined;
  private readonly streams = new Map<Table, Stream>();
  /** By name. */
  private readonly dropped = new Map<string, Table[]>();
  private readonly nodes = new WeakMap<FleetNode, { tables?: TableList; marks: Marks }>();
  private roles: ReadonlySet<string> | undefined;
  private readonly bytesPerRow = new WeakMap<Table, number>();

  /** What the engine holds at this moment counts as recorded. */
  constructor(
    private readonly engine: Engine,
    headerBytes: number,
    batchBytes: number,
  ) {
    this.writer = new RecordWriter(engine, headerBytes, batchBytes);
    engine.catalog.listener = this;
    for (const table of engine.catalog.tables) {
      const cursors = new Map(
        [...table.logs, table.history.changes].map((log) => [log, log.open()]),
      );
      if (table.clears) cursors.set(table.clears.changes, table.clears.changes.open());
      this.streams.set(table, { cursors, clears: table.clears, state: undefined });
      this.watchRemovals(table);
    }
  }

  /** About how large a snapshot would be. */
  get liveBytes(): number {
    let sum = 0;
    for (const table of this.streams.keys()) {
      if (!table.isPersistent) continue;
      sum += rowCountOf(table) * (this.bytesPerRow.get(table) ?? guessBytesPerRow(table));
    }
    return sum;
  }

  /** Takes the size of a table's records in a snapshot. */
  measured(handle: TableHandle, sizeBytes: number): void {
    const table = handle as Table;
    if (rowCountOf(table) > 0) this.bytesPerRow.set(table, sizeBytes / rowCountOf(table));
  }

  tableOpened(table: Table): void {
    for (const old of this.dropped.get(table.identity.name) ?? [])
      if (old.kind === table.kind) this.drop(old);
    this.streams.set(table, { cursors: new Map(), clears: undefined, state: undefined });
    this.watchRemovals(table);
  }

  /** Its entries may have moved to another table, so the drop is written after that table's rows. */
  tableDropped(table: Table): void {
    const stream = this.streams.get(table);
    if (stream) for (const [log, cursor] of stream.cursors) log.close(cursor);
    this.streams.delete(table);
    const { name } = table.identity;
    if (!this.hasGap) this.dropped.set(name, [...(this.dropped.get(name) ?? []), table]);
  }

  nodeForgotten(node: FleetNode): void {
    if (!this.hasRoom()) return;
    this.writer.nodeMarks(node);
    this.writer.forget(node);
  }

  /** Under load, a row is written at once: by the next commit it would have to be fetched again. */
  changed(table: Table, nowMs: number): void {
    const { writer } = this;
    const log = holderOf(table).changes;
    if (log.recent < FLOOD_ROWS + EARLY_ROWS) return;
    log.recent = FLOOD_ROWS;
    const stream = this.streams.get(table);
    if (!stream || !table.isPersistent || this.hasGap || writer.sizeBytes >= MAX_EARLY_BYTES)
      return;
    writer.setTime(nowMs);
    this.recordFleet();
    this.recordState(table, stream);
    this.recordRows(table, stream, MAX_EARLY_ROWS);
    if (writer.sizeBytes >= MAX_EARLY_BYTES / 4) this.onFilling?.();
  }

  /** Drops what is waiting, and all that comes until `hasGap` is reset. */
  abandon(): void {
    this.hasGap = true;
    this.writer.discard();
    this.dropped.clear();
  }

  /** Writes up to `budget` changed rows; a new or dropped table counts too. Returns whether that was all of them. */
  record(budget: number): boolean {
    let left = budget;
    this.recordFleet();
    for (const [table, stream] of this.streams) {
      if (!table.isPersistent) continue;
      // A wipe is written before the removals that it leads to are synced.
      if (stream.state === undefined) left -= 1 + (table.layout.cells.length >> 3);
      this.recordState(table, stream);
      holderOf(table).changes.recent = 0;
      left = this.recordRows(table, stream, left);
      if (left <= 0) return false;
    }
    if (this.dropped.size === 0) return true;
    for (const tables of this.dropped.values()) {
      if (left <= 0) return false;
      for (const table of tables) this.drop(table);
      left -= tables.length;
    }
    for (const [table, stream] of this.streams)
      if (stream.isEmptying) this.recordState(table, stream);
    return true;
  }

  /** Makes the next `record` write the nodes, the roles and the tables' states again. */
  forgetWritten(): void {
    for (const node of this.engine.context.fleet.nodes) this.nodes.delete(node);
    for (const stream of this.streams.values()) stream.state = undefined;
    this.roles = undefined;
  }

  private watchRemovals(table: Table): void {
    const isWanted = (): boolean => table.isPersistent && this.hasRoom();
    table.removals = {
      keyRemoved: (row) => {
        if (isWanted()) this.writer.removeKey(table, row);
      },
      partRemoved: (part) => {
        if (table.kind === "summed" && isWanted()) this.writer.removePart(table, part);
      },
    };
  }

  private recordFleet(): void {
    const { writer, engine } = this;
    for (const node of engine.context.fleet.nodes) {
      const before = this.nodes.get(node);
      const marks = marksOf(node);
      const isSame = before?.marks.every((mark, at) => mark === marks[at]);
      if (isSame && before?.tables === node.tables) continue;
      if (!before || !isSameList(before.tables, node.tables)) writer.node(node);
      writer.nodeMarks(node);
      this.nodes.set(node, { tables: node.tables, marks });
    }
    const { plainLocals } = engine.catalog.roles;
    const { roles } = this;
    if (roles === plainLocals) return;
    if (roles?.size !== plainLocals.size || [...roles].some((name) => !plainLocals.has(name)))
      writer.roles(plainLocals);
    this.roles = plainLocals;
  }

  private recordState(table: Table, stream: Stream): void {
    const { catalog, eraser } = this.engine;
    // Its wipe has passed to another table, whose record may not be written yet.
    if (catalog.isLeaving(table)) {
      stream.state = NaN;
      return;
    }
    // A wipe stays on record for as long as a crash would have entries moved in again.
    const isEmptying =
      eraser.isEmptying(table) || (stream.isEmptying === true && this.dropped.size > 0);
    stream.isEmptying = isEmptying;
    const hasRelayed = table.kind === "shared" && table.hasRelayed;
    const state =
      4 * (table.clears?.wipe?.stamp ?? 0) + (hasRelayed ? 2 : 0) + (isEmptying ? 1 : 0);
    if (state !== stream.state) this.writer.tableState(table, isEmptying);
    stream.state = state;
  }

  private recordRows(table: Table, stream: Stream, budget: number): number {
    const { writer } = this;
    const { clears } = table;
    if (stream.clears && stream.clears !== clears) stream.cursors.delete(stream.clears.changes);
    stream.clears = clears;
    const drain = (log: ChangeLog, left: number, write: (count: number) => void): number =>
      this.drain(stream, log, left, write);
    let left = drain(
      table.history.changes,
      budget,
      each((row) => writer.past(table, row)),
    );
    if (clears)
      left = drain(
        clears.changes,
        left,
        each((row) => writer.clear(table, clears, row)),
      );
    if (table.kind === "shared")
      return drain(table.changes, left, (count) => writer.entries(table, run, count));
    for (const { changes } of table.tags.channels)
      left = drain(
        changes,
        left,
        each((key) => writer.tags(table, key)),
      );
    return drain(table.parts.changes, left, (count) => writer.parts(table, run, count));
  }

  /** Has `write` write the rows in `run`, again and again. Returns what is left of the budget. */
  private drain(
    stream: Stream,
    log: ChangeLog,
    budget: number,
    write: (count: number) => void,
  ): number {
    let cursor = stream.cursors.get(log);
    if (!cursor) stream.cursors.set(log, (cursor = log.openAtStart()));
    for (let left = budget; left > 0 && this.writer.sizeBytes < MAX_SLICE_BYTES;) {
      const count = log.readAll(cursor, run, Math.min(left, RUN_ROWS));
      if (count === 0) return left;
      write(count);
      left -= count;
    }
    return 0;
  }

  private drop(table: Table): void {
    const { name } = table.identity;
    const others = this.dropped.get(name)?.filter((other) => other !== table) ?? [];
    if (others.length > 0) this.dropped.set(name, others);
    else this.dropped.delete(name);
    if (this.hasRoom()) this.writer.dropTable(table);
  }

  private hasRoom(): boolean {
    if (this.writer.sizeBytes > MAX_WAITING_BYTES) this.abandon();
    return !this.hasGap;
  }
}

function rowCountOf(table: Table): number {
  const { rows } = holderOf(table);
  return rows.count + table.history.rows.count + (table.clears?.rows.count ?? 0);
}

/** What has the rows that a node's updates change. */
function holderOf(table: Table): Pick<Table, "rows" | "changes"> {
  return table.kind === "shared" ? table : table.parts;
}
