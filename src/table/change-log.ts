/**
 * Tells each of several consumers which rows have changed since it last read them. A row that changes
 * often is read once per visit, and a slow consumer costs one bit per row rather than a queue.
 *
 * Recent changes are in a ring, in order, which all cursors share. A cursor that the ring is about to
 * overtake moves what it has not read into a set of its own, and reads that in the order of the rows,
 * which is also the fastest way through memory.
 */
import { Bitset } from "./bitset.js";
import { NONE, RUN_ROWS, type Rows } from "./rows.js";

const FIRST_RING_SIZE = 16;
const MAX_RING_SIZE = 16_384;

/** Stands for no one in particular, as the author of a change. */
const ANYONE = 0;

/** Stands in until the first change. Never written. */
const EMPTY_RING = new Int32Array(2 * FIRST_RING_SIZE);

const ahead = new Int32Array(RUN_ROWS);
const positions = new Int32Array(RUN_ROWS);
const spilled = new Int32Array(RUN_ROWS);

/** Only the log reads and changes it. */
export class Cursor {
  /** Rows that left the ring unread, and how many. */
  overdue: Bitset | undefined;
  overdueCount = 0;
  /** Where in `overdue` to look next. */
  nextRow = 0;
  /** Reads until the cache is to be warmed again. */
  warmReads = 0;

  constructor(
    /** Of the next change to read. Positions wrap as 32-bit integers. */
    public position: number,
    /** Changes by this author are passed over. */
    readonly ignored: number,
  ) {}
}

export class ChangeLog {
  /** Counts the changes that have entered the ring, for whoever resets it. */
  recent = 0;
  /** Row column: the position of its last change. */
  private readonly position: number;
  /** A row and its author per position. A row that changes again leaves `NONE` behind. */
  private ring = EMPTY_RING;
  private mask = FIRST_RING_SIZE - 1;
  private head = 0;
  /** No cursor has read from here on. */
  private unread = 0;
  /** The position at which `makeRoom` is due. */
  private limit = 0;
  /** The head as it was when every cursor had last read all. */
  private readHead: number | undefined;
  private cursors: Cursor[] = [];

  /** `warmMore` fetches what else the consumers need of the rows that come next. It may overwrite them. */
  constructor(
    private readonly rows: Rows,
    private readonly warmMore?: (rows: Int32Array, count: number) => void,
  ) {
    this.position = rows.addWords();
  }

  /** Whether every cursor has read all. While nothing changes, that takes no look at them. */
  get isRead(): boolean {
    const { head } = this;
    if (this.readHead === head) return true;
    if (this.cursors.some(({ position, overdue }) => position !== head || overdue)) return false;
    this.readHead = head;
    return true;
  }

  /** Has every cursor read the row again, but for those that ignore `author`. */
  touch(row: number, author = ANYONE): void {
    if (this.cursors.length === 0) return;
    const position = this.append(row, this.rows.get(row, this.position) | 0, author);
    this.rows.set(row, this.position, position);
  }

  /** As `touch`, for a run in which no row comes twice. */
  touchAll(run: Int32Array, from: number, to: number, author = ANYONE): void {
    if (this.cursors.length === 0) return;
    this.rows.gather(this.position, run, from, to, positions);
    for (let i = from; i < to; i++) positions[i] = this.append(run[i], positions[i], author);
    this.rows.scatter(this.position, run, from, to, positions);
  }

  /** Has one cursor read the row again, whoever changed it. */
  repeat(cursor: Cursor, row: number): void {
    cursor.overdue ??= new Bitset();
    if (!cursor.overdue.has(row)) cursor.overdueCount++;
    cursor.overdue.add(row);
    this.readHead = undefined;
  }

  /** Must be called before a row is freed. */
  remove(row: number): void {
    const at = (this.rows.get(row, this.position) & this.mask) << 1;
    if (this.ring[at] === row) this.ring[at] = NONE;
    for (const cursor of this.cursors) {
      if (!cursor.overdue?.has(row)) continue;
      cursor.overdue.delete(row);
      if (--cursor.overdueCount === 0) cursor.overdue = undefined;
    }
  }

  /** A cursor that reads every change from now on, except those of the author `ignored`. */
  open(ignored = -1): Cursor {
    const cursor = new Cursor(this.head, ignored);
    this.unread = this.head;
    this.cursors.push(cursor);
    return cursor;
  }

  /** A cursor that first reads every row there is. */
  openAtStart(): Cursor {
    const cursor = this.open();
    this.readHead = undefined;
    cursor.overdueCount = this.rows.count;
    if (cursor.overdueCount > 0) cursor.overdue = this.rows.copyUsed();
    return cursor;
  }

  close(cursor: Cursor): void {
    this.cursors = this.cursors.filter((other) => other !== cursor);
  }

  isCaughtUp(cursor: Cursor): boolean {
    return this.backlog(cursor, 1) === 0;
  }

  /** The next changed row, or `NONE`. */
  read(cursor: Cursor): number {
    if (--cursor.warmReads <= 0) this.warmAhead(cursor);
    return this.next(cursor, ahead, 1) > 0 ? ahead[0] : NONE;
  }

  /** Reads up to `most` changed rows into a run, and returns how many. 0 means that there are none. */
  readAll(cursor: Cursor, run: Int32Array, most: number): number {
    const count = this.next(cursor, run, most);
    for (let i = 0; i < count; i++) ahead[i] = run[i];
    this.warm(count);
    return count;
  }

  /** Counts the rows that the cursor has yet to read, up to `limit`. */
  backlog(cursor: Cursor, limit: number): number {
    let count = cursor.overdueCount;
    for (
      let position = cursor.position;
      position !== this.head && count < limit;
      position = (position + 1) | 0
    ) {
      const at = (position & this.mask) << 1;
      const row = this.ring[at];
      if (row !== NONE && this.ring[at + 1] !== cursor.ignored && !cursor.overdue?.has(row))
        count++;
    }
    return Math.min(count, limit);
  }

  private warmAhead(cursor: Cursor): void {
    const { overdue } = cursor;
    let count = 0;
    if (overdue) {
      let row = overdue.firstFrom(cursor.nextRow);
      for (; row >= 0 && count < RUN_ROWS; row = overdue.firstFrom(row + 1)) ahead[count++] = row;
    } else {
      const { position } = cursor;
      count = this.readRing(cursor, ahead, RUN_ROWS);
      cursor.position = position;
    }
    cursor.warmReads = count;
    this.warm(count);
  }

  private warm(count: number): void {
    if (count < 2) return;
    this.rows.warm(ahead, count);
    this.warmMore?.(ahead, count);
  }

  /** Returns the row's position, which was `before`. */
  private append(row: number, before: number, author: number): number {
    const at = (before & this.mask) << 1;
    // Most rows have long left the ring, and a look at it would wait for memory.
    if ((this.head - before) >>> 0 <= this.mask + 1 && this.ring[at] === row) {
      if (((before - this.unread) | 0) >= 0) {
        this.ring[at + 1] = author;
        return before;
      }
      this.ring[at] = NONE;
    }
    if (this.head === this.limit) this.makeRoom();
    const { ring, head } = this;
    ring[(head & this.mask) << 1] = row;
    ring[((head & this.mask) << 1) + 1] = author;
    this.head = (head + 1) | 0;
    this.recent = (this.recent + 1) | 0;
    return head;
  }

  private next(cursor: Cursor, run: Int32Array, most: number): number {
    const { overdue } = cursor;
    if (!overdue) {
      const count = this.readRing(cursor, run, most);
      if (((cursor.position - this.unread) | 0) > 0) this.unread = cursor.position;
      return count;
    }
    if (cursor.position !== this.head) this.spill(cursor);
    const count = overdue.takeFrom(cursor.nextRow, run, most) || overdue.takeFrom(0, run, most);
    cursor.nextRow = run[count - 1] + 1;
    cursor.overdueCount -= count;
    if (cursor.overdueCount === 0) cursor.overdue = undefined;
    return count;
  }

  private readRing(cursor: Cursor, run: Int32Array, most: number): number {
    const { ring, mask, head } = this;
    const { ignored } = cursor;
    let { position } = cursor;
    let count = 0;
    for (; position !== head && count < most; position = (position + 1) | 0) {
      const at = (position & mask) << 1;
      if (ring[at] !== NONE && ring[at + 1] !== ignored) run[count++] = ring[at];
    }
    cursor.position = position;
    return count;
  }

  private spill(cursor: Cursor): void {
    for (let count; (count = this.readRing(cursor, spilled, RUN_ROWS)) > 0;) {
      cursor.overdue ??= new Bitset(this.rows.end);
      cursor.overdueCount += cursor.overdue.addAll(spilled, 0, count);
    }
    this.unread = this.head;
  }

  /** Sees to it that the next half of the ring holds nothing unread. */
  private makeRoom(): void {
    if (this.ring === EMPTY_RING) this.ring = EMPTY_RING.slice();
    const half = (this.mask + 1) / 2;
    const behind = this.cursors.filter(({ position }) => ((this.head - position) | 0) > half);
    if (behind.length > 0 && 2 * half < MAX_RING_SIZE) this.grow();
    else for (const cursor of behind) this.spill(cursor);
    this.limit = (this.head + half) | 0;
  }

  private grow(): void {
    const { ring, mask } = this;
    this.ring = new Int32Array(2 * ring.length);
    this.mask = 2 * mask + 1;
    for (let position = this.head - mask - 1; position < this.head; position++) {
      const from = (position & mask) << 1;
      this.ring.set(ring.subarray(from, from + 2), (position & this.mask) << 1);
    }
  }
}
