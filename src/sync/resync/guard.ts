/**
 * Protects stored rows from a node that may have lost its tables, from the start of a connection
 * until it acknowledges their restore. It also chooses what the restore sends, oldest first, so that a
 * full table keeps the newest:
 *
 * - A row that the node holds is left out. Writing it would undo what the node has counted since.
 * - So is one that a node which kept its tables once had, and lacks. It was evicted.
 */
import { Bitset } from "../../table/bitset.js";
import { OldestFirst } from "../../table/oldest-first.js";
import { NONE, Scan, type Rows } from "../../table/rows.js";
import { MIN_FULL_ENTRIES } from "../store/copies.js";

const LOOKS_PER_STEP = 32;

/** Which of the rows that a node had, and lacks, it has evicted. `older` is than all that it holds. */
export type Evicted = "none" | "older" | "any";

/** What a restore needs to know of a table's rows. */
export interface Restored {
  endOf(row: number): number;
  /** Whether the row is meant for this node at all. */
  isFor(row: number): boolean;
  evicted(): Evicted;
  /** Whether it had the row, as it is now, before we parted. */
  wasHeld(row: number): boolean;
  /** Whether a row that it holds may be written again, in case the restore has pushed it out. */
  mayRepeat(row: number, nowMs: number): boolean;
}

export class Guard {
  private held = new Bitset();
  private readonly shown = new Bitset();
  private shownCount = 0;
  private readonly lacking = new Bitset();
  private lackingCount = 0;
  private heldCount = 0;
  /** The last end among the rows that the node holds. */
  private newestMs = -Infinity;
  private evicted: Evicted = "none";
  private repeatsHeld = false;
  private scan: Scan | undefined;
  private order: OldestFirst | undefined;

  constructor(
    private readonly rows: Rows,
    private readonly restored: Restored,
  ) {}

  get hasBegun(): boolean {
    return this.scan !== undefined;
  }

  /** Once the restore has begun it may have passed a held row, so that row is on its own. */
  protects(row: number): boolean {
    return !this.hasBegun || !this.held.has(row);
  }

  holds(row: number): boolean {
    return this.held.has(row);
  }

  note(row: number, isHeld: boolean): void {
    if (!this.shown.has(row)) this.shownCount++;
    this.shown.add(row);
    if (isHeld && !this.scan) this.newestMs = Math.max(this.newestMs, this.restored.endOf(row));
    if (isHeld) this.held.add(row);
    else this.held.delete(row);
  }

  /** Has every row sent. */
  trustNone(): void {
    this.held = new Bitset();
  }

  get isDone(): boolean {
    return this.order?.isDone ?? false;
  }

  /** One step of the restore: a row to send, or `NONE`. */
  next(nowMs: number): number {
    const { restored } = this;
    if (!this.order) this.survey();
    const row = this.order?.next() ?? NONE;
    if (!this.rows.isUsed(row) || !restored.isFor(row)) return NONE;
    return !this.held.has(row) || (this.repeatsHeld && restored.mayRepeat(row, nowMs)) ? row : NONE;
  }

  private wasEvicted(row: number): boolean {
    const { restored, evicted } = this;
    if (evicted === "none" || this.shown.has(row)) return false;
    return (evicted === "any" || restored.endOf(row) <= this.newestMs) && restored.wasHeld(row);
  }

  private survey(): void {
    const { restored, lacking } = this;
    if (!this.scan) {
      this.scan = new Scan(this.rows);
      if (this.shownCount >= MIN_FULL_ENTRIES) this.evicted = restored.evicted();
    }
    for (let left = LOOKS_PER_STEP; left > 0 && !this.scan.isDone; left--) {
      const row = this.scan.next();
      if (row === NONE || !restored.isFor(row)) continue;
      if (this.held.has(row)) this.heldCount++;
      else if (!this.wasEvicted(row)) {
        lacking.add(row);
        this.lackingCount++;
      }
    }
    if (!this.scan.isDone) return;
    this.repeatsHeld = this.lackingCount >= Math.max(MIN_FULL_ENTRIES, this.heldCount);
    const count = this.repeatsHeld ? lacking.unite(this.held) : this.lackingCount;
    this.order = new OldestFirst(lacking, count, (row) =>
      this.rows.isUsed(row) ? restored.endOf(row) : Number.MIN_SAFE_INTEGER,
    );
  }
}
