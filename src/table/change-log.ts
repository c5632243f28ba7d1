/**
 * Rows in the order of their last change, each at most once, with a cursor per consumer. A slow
 * consumer therefore costs no memory, and a row that changes often is read once per visit.
 *
 * It is a ring of links through the rows themselves, closed by `NONE`.
 */
import { NONE, type Rows } from "./rows.js";

// The link to the previous row carries two flags in its low bits.
const LINKED = 1;
/** A cursor may rest on this row. */
const PINNED = 2;
const FLAG_BITS = 2;
const FLAGS = LINKED | PINNED;

export interface Cursor {
  /** The last row read. Only the log changes it. */
  row: number;
}

export class ChangeLog {
  private readonly previous: number;
  private readonly next: number;
  private cursors: Cursor[] = [];
  /** The cursor that moved last. Its row is pinned only when another one moves. */
  private moving: Cursor = { row: NONE };
  private last = NONE;

  constructor(private readonly rows: Rows) {
    this.previous = rows.addWords();
    this.next = rows.addWords();
  }

  /** The row that changed longest ago, or `NONE`. */
  get first(): number {
    return this.rows.get(NONE, this.next);
  }

  /** Moves the row behind every cursor. */
  touch(row: number): void {
    const { rows } = this;
    this.remove(row);
    rows.set(row, this.previous, (this.last << FLAG_BITS) | LINKED);
    rows.set(row, this.next, NONE);
    rows.set(this.last, this.next, row);
    this.last = row;
  }

  /** Must be called before a row is freed. */
  remove(row: number): void {
    const { rows } = this;
    const link = rows.get(row, this.previous);
    if ((link & LINKED) === 0) return;
    const before = link >>> FLAG_BITS;
    const after = rows.get(row, this.next);
    rows.set(row, this.previous, 0);
    rows.set(before, this.next, after);
    if (after === NONE) this.last = before;
    else rows.set(after, this.previous, (link & ~FLAGS) | (rows.get(after, this.previous) & FLAGS));
    if (this.moving.row === row) this.moving.row = before;
    if ((link & PINNED) === 0) return;
    for (const cursor of this.cursors) {
      if (cursor.row !== row) continue;
      cursor.row = before;
      this.pin(before);
    }
  }

  /** A cursor that reads every change from now on. */
  open(): Cursor {
    const cursor = { row: this.last };
    this.pin(this.last);
    this.cursors.push(cursor);
    return cursor;
  }

  /** A cursor that first reads every row in the log. */
  openAtStart(): Cursor {
    const cursor = this.open();
    cursor.row = NONE;
    return cursor;
  }

  close(cursor: Cursor): void {
    this.cursors = this.cursors.filter((other) => other !== cursor);
  }

  isCaughtUp(cursor: Cursor): boolean {
    return cursor.row === this.last;
  }

  /** The next changed row, or `NONE`. */
  read(cursor: Cursor): number {
    if (cursor.row === this.last) return NONE;
    if (this.moving !== cursor) {
      this.pin(this.moving.row);
      this.moving = cursor;
    }
    cursor.row = this.rows.get(cursor.row, this.next);
    return cursor.row;
  }

  /** Counts the rows that the cursor has yet to read, up to `limit`. */
  backlog(cursor: Cursor, limit: number): number {
    let count = 0;
    for (let row = cursor.row; row !== this.last && count < limit; count++) {
      row = this.rows.get(row, this.next);
    }
    return count;
  }

  private pin(row: number): void {
    this.rows.set(row, this.previous, this.rows.get(row, this.previous) | PINNED);
  }
}
