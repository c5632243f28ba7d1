/** The entries of a shared table: one row per key, as last written by any node. */
import { sameFields, type Field } from "../../protocol/definition.js";
import { ChangeLog } from "../../table/change-log.js";
import { addDeadlineColumns, Deadlines } from "../../table/deadlines.js";
import { KeyIndex } from "../../table/key-index.js";
import { MOVES_PER_STEP, NONE, Rows, RUN_ROWS, Scan } from "../../table/rows.js";
import type { Clears } from "./clears.js";
import { keyShapeOf, type Context, type Removals, type TableIdentity } from "./context.js";
import { Arrivals } from "./arrivals.js";
import { Evictor, Room } from "./evictor.js";
import { Lingerings } from "./lingering.js";
import type { ServerCounts } from "./server-counts.js";
import { weightOf } from "../values/weight.js";
import { History } from "./history.js";
import { EntryViews } from "../values/entry-views.js";
import { fieldsOf, isTagKind, Layout } from "../values/layout.js";
import { EntryMarks, isMarked } from "../values/marks.js";
import { slotsOf } from "../values/projection.js";
import { Versions } from "./versions.js";

// The origin column carries three flags in its low bits.
/** A node passed over this row because its origin had not listed its tables. */
const WITHHELD = 1;
/** The row holds values from more than one node. */
const MIXED = 2;
/** A write of ours may have been on its way to the origin, and overwritten what it reported. */
const CROSSED = 4;
const FLAG_BITS = 3;

const origins = new Int32Array(RUN_ROWS);

export class SharedTable {
  readonly kind = "shared";
  readonly rows = new Rows();
  readonly index: KeyIndex;
  readonly versions = new Versions(this.rows);
  readonly history: History;
  readonly layout = new Layout(this.rows);
  readonly changes = new ChangeLog(this.rows);
  readonly ends = new Deadlines(this.rows, addDeadlineColumns(this.rows));
  /** Some node holds another node's entries, so summing the table would count them twice. */
  hasRelayed = false;
  /** For rows only. */
  marks: EntryMarks;
  clears: Clears | undefined;
  removals: Removals | undefined;
  serverCounts: ServerCounts | undefined;
  isPersistent = true;
  readonly room = new Room();
  readonly lingerings = new Lingerings();
  readonly arrivals = new Arrivals();
  evictions = 0;
  expiries = 0;
  private readonly origin = this.rows.addWords();
  private readonly evictor = new Evictor(this.ends, (row, nowMs) =>
    weightOf(this.layout, row, nowMs),
  );
  private lastViews: EntryViews | undefined;
  private hasWithheld = false;
  private release: Scan | undefined;

  constructor(
    readonly identity: TableIdentity,
    public maxEntries: number,
    private readonly context: Context,
  ) {
    this.index = new KeyIndex(this.rows, keyShapeOf(identity), context.seed);
    this.history = new History(context.seed);
    this.marks = new EntryMarks(this.rows, [], context.names);
    this.rows.applyColumns();
  }

  get size(): number {
    return this.rows.count;
  }

  /** The logs that, between them, have every change of what is stored. */
  get logs(): ChangeLog[] {
    return [this.changes];
  }

  get nextDueMs(): number {
    return this.release || this.isOverfull || this.rows.isMoving ? -Infinity : this.ends.nextMs;
  }

  /** Whether any node may be owed a change or a clear. */
  isBusy(): boolean {
    return this.clears !== undefined || !this.changes.isRead;
  }

  private get isOverfull(): boolean {
    return this.rows.count > Math.min(this.maxEntries, this.room.rows);
  }

  /** Unless other sites need them, a table in which nothing can be set has no versions. */
  extend(fields: readonly Field[]): void {
    if (fields.some(({ type }) => isTagKind(type.kind))) this.versions.addColumn();
    else if (fields.some(({ type }) => isMarked(type))) this.versions.addColumn("narrow");
    if (this.layout.extend(fields).length === 0) return;
    const slots = slotsOf(fieldsOf(this.layout.cells), this.layout.find.bind(this.layout));
    this.marks = new EntryMarks(this.rows, slots, this.context.names);
  }

  /** Extends the table by a node's fields. */
  viewsOf(fields: readonly Field[]): EntryViews {
    if (this.lastViews && sameFields(this.lastViews.fields, fields)) return this.lastViews;
    this.extend(fields);
    return (this.lastViews = new EntryViews(this.layout, fields, this.context.names));
  }

  /**
   * Makes a row for the index's current key. The caller must `commit` it. It may be one too many until
   * the next call or slice, when it has a weight.
   */
  insert(nowMs: number): number {
    this.fit(nowMs);
    return (this.evictor.newest = this.index.insert());
  }

  /** Evicts two rows at most, so that a table far above a lowered cap comes down without a stall. */
  fit(nowMs: number): void {
    for (let left = 2; left > 0 && this.isOverfull; left--) this.trim(nowMs);
  }

  /** Evicts a row that weighs no more than that. Returns whether it found one. */
  shed(maxWeight: number, nowMs: number): boolean {
    const row = this.size > 0 ? this.evictor.choose(nowMs) : NONE;
    if (row === NONE || this.evictor.weight > maxWeight) return false;
    this.remove(row);
    this.evictions++;
    return true;
  }

  /** Passes a written row on to the nodes and the disk. */
  commit(row: number, nodeId: number, endMs: number, isMixed = false): void {
    this.rows.set(row, this.origin, (nodeId << FLAG_BITS) | (isMixed ? MIXED : 0));
    this.lingerings.moved(row, this.ends.get(row), endMs);
    this.arrivals.note(endMs);
    this.ends.set(row, endMs);
    this.changes.touch(row, nodeId);
  }

  /** Whether a run of new rows would cause no eviction. */
  get hasRoom(): boolean {
    return this.rows.count + RUN_ROWS <= Math.min(this.maxEntries, this.room.rows);
  }

  /**
   * As `commit`, for a run of rows whose ends it brings none forward. `isWriting`: the node has not
   * acknowledged some write of ours, which may then be of any row that it did not write last.
   */
  renewAll(
    run: Int32Array,
    from: number,
    to: number,
    nodeId: number,
    endMs: number,
    isWriting: boolean,
  ): void {
    const own = nodeId << FLAG_BITS;
    if (isWriting) this.rows.gather(this.origin, run, from, to, origins);
    for (let i = from; i < to; i++) {
      const isCrossed = isWriting && (origins[i] & ~(WITHHELD | MIXED)) !== own;
      origins[i] = isCrossed ? own | CROSSED : own;
    }
    this.rows.scatter(this.origin, run, from, to, origins);
    this.ends.putOff(run, from, to, endMs);
    this.arrivals.note(endMs);
    this.changes.touchAll(run, from, to, nodeId);
  }

  /** Makes a row for the index's current key, which `renewAll` is to commit. There must be room. */
  begin(nodeId: number, endMs: number): number {
    const row = (this.evictor.newest = this.index.insert());
    this.rows.set(row, this.origin, nodeId << FLAG_BITS);
    this.ends.set(row, endMs);
    return row;
  }

  gatherOrigins(run: Int32Array, count: number, nodeIds: Int32Array, mixed: Int32Array): void {
    this.rows.gather(this.origin, run, 0, count, nodeIds);
    for (let i = 0; i < count; i++) {
      mixed[i] = (nodeIds[i] & MIXED) === 0 ? 0 : 1;
      nodeIds[i] >>>= FLAG_BITS;
    }
  }

  remove(row: number): void {
    this.removals?.keyRemoved(row);
    this.serverCounts?.removed(row);
    this.lingerings.removed(row);
    this.ends.remove(row);
    this.changes.remove(row);
    this.index.remove(row);
    if (this.rows.count === 0) this.hasRelayed = false;
  }

  /** Returns how many nodes have to be told. */
  expire(row: number): number {
    const writes = this.lingerings.ended(row);
    this.remove(row);
    this.expiries++;
    return writes;
  }

  /** The node that wrote the row last. */
  originOf(row: number): number {
    return this.rows.get(row, this.origin) >>> FLAG_BITS;
  }

  isMixed(row: number): boolean {
    return (this.rows.get(row, this.origin) & MIXED) !== 0;
  }

  isCrossed(row: number): boolean {
    return (this.rows.get(row, this.origin) & CROSSED) !== 0;
  }

  /** Lasts until the next `commit`. */
  noteCrossed(row: number): void {
    this.rows.set(row, this.origin, this.rows.get(row, this.origin) | CROSSED);
  }

  withhold(row: number): void {
    this.rows.set(row, this.origin, this.rows.get(row, this.origin) | WITHHELD);
    this.hasWithheld = true;
  }

  /** Offers the withheld rows to the nodes again. */
  releaseWithheld(): void {
    if (this.hasWithheld) this.release = new Scan(this.rows);
    this.hasWithheld = false;
  }

  /** Does at most `budget` steps of what is due, and returns how many are left. */
  maintain(nowMs: number, budget: number): number {
    this.rows.move(MOVES_PER_STEP * budget);
    let left = budget;
    for (; left > 0 && this.ends.nextMs <= nowMs; left--) {
      const row = this.ends.due(nowMs);
      if (row !== NONE) left -= this.expire(row);
    }
    for (; left > 0 && this.isOverfull; left--) this.trim(nowMs);
    for (; left > 0 && this.release; left--) {
      const row = this.release.next();
      if (row === NONE) this.release = undefined;
      else if ((this.rows.get(row, this.origin) & WITHHELD) !== 0) {
        this.commit(row, this.originOf(row), this.ends.get(row), this.isMixed(row));
      }
    }
    return left;
  }

  private trim(nowMs: number): void {
    const row = this.evictor.choose(nowMs);
    if (this.size <= this.maxEntries && !this.room.evicts(this.evictor.weight, this.size)) return;
    this.remove(row);
    this.evictions++;
  }
}
