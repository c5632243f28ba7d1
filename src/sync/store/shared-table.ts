/** The entries of a shared table: one row per key, as last written by any node. */
import type { Field } from "../../protocol/definition.js";
import { ChangeLog } from "../../table/change-log.js";
import { addDeadlineColumns, Deadlines } from "../../table/deadlines.js";
import { KeyIndex } from "../../table/key-index.js";
import { NONE, Rows, Scan } from "../../table/rows.js";
import type { Clears } from "./clears.js";
import { keyShapeOf, type Context, type Removals, type TableIdentity } from "./context.js";
import { History } from "./history.js";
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
  isPersistent = true;
  /** False while memory is short. */
  mayGrow = true;
  evictions = 0;
  expiries = 0;
  private readonly origin = this.rows.addWords();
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
    return this.release ? -Infinity : this.ends.nextMs;
  }

  /** Whether any node may be owed a change or a clear. */
  isBusy(): boolean {
    return this.clears !== undefined || !this.changes.isRead;
  }

  private get isFull(): boolean {
    const { count, hasFreeRow } = this.rows;
    return count >= this.maxEntries || (!this.mayGrow && !hasFreeRow && count > 0);
  }

  /** Unless other sites need them, a table in which nothing can be set has no versions. */
  extend(fields: readonly Field[]): void {
    if (fields.some(({ type }) => isTagKind(type.kind))) this.versions.addColumn();
    else if (fields.some(({ type }) => isMarked(type))) this.versions.addColumn("narrow");
    if (this.layout.extend(fields).length === 0) return;
    const slots = slotsOf(fieldsOf(this.layout.cells), this.layout.find.bind(this.layout));
    this.marks = new EntryMarks(this.rows, slots, this.context.names);
  }

  /** Makes a row for the index's current key. The caller must `commit` it. */
  insert(): number {
    // Two at most, so that a table far above a lowered cap comes down to it without a stall.
    for (let left = 2; left > 0 && this.isFull; left--) this.evictOne();
    return this.index.insert();
  }

  /** The table must not be empty. */
  evictOne(): void {
    this.remove(this.ends.nearest());
    this.evictions++;
  }

  /** Passes a written row on to the nodes and the disk. */
  commit(row: number, nodeId: number, endMs: number, isMixed = false): void {
    this.rows.set(row, this.origin, (nodeId << FLAG_BITS) | (isMixed ? MIXED : 0));
    this.ends.set(row, endMs);
    this.changes.touch(row, nodeId);
  }

  remove(row: number): void {
    this.removals?.keyRemoved(row);
    this.ends.remove(row);
    this.changes.remove(row);
    this.index.remove(row);
    if (this.rows.count === 0) this.hasRelayed = false;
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
    let left = budget;
    for (; left > 0 && this.ends.nextMs <= nowMs; left--) {
      const row = this.ends.due(nowMs);
      if (row === NONE) continue;
      this.remove(row);
      this.expiries++;
    }
    for (; left > 0 && this.release; left--) {
      const row = this.release.next();
      if (row === NONE) this.release = undefined;
      else if ((this.rows.get(row, this.origin) & WITHHELD) !== 0) {
        this.commit(row, this.originOf(row), this.ends.get(row), this.isMixed(row));
      }
    }
    return left;
  }
}
