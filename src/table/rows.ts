/**
 * Fixed-width rows in pages of typed arrays. A row is a number and never moves; a column is an
 * offset. Growth adds a page, so it never stalls. Indexes, logs and heaps keep their links in columns
 * of the row they describe, so that one update touches one place in memory.
 *
 * The system gives a page memory only where it is written to. So a page that is mostly free gives
 * memory back by being copied, without its empty blocks.
 */
import { Bitset } from "./bitset.js";
import { BLANK_PAGE, BLANK_TIMES, newPage, PAGE_WORDS } from "./pages.js";

/** "No row". It exists in memory, and the owner of a column may use it as scratch space. */
export const NONE = 0;

/**
 * Under load, rows are worked on in runs of at most so many, one step at a time for the whole run.
 * In such short loops the waits for memory overlap, and the compiler has little to do.
 */
export const RUN_ROWS = 64;

const filling = new Int32Array(RUN_ROWS);

/** A block is the rows of one word of a `Bitset`. */
const BLOCK_ROWS = 32;

/** Less is not worth a copy. */
const MIN_RELEASE_BYTES = 32 << 10;

/** So many rows are moved in the time of one step of other upkeep. */
export const MOVES_PER_STEP = 8;

/** So many rows take about a millisecond to copy. */
const MOVED_AT_ONCE = 8192;

/** The pages from before a column was added, and the rows that are still in them. */
interface Narrower {
  readonly pages: readonly Uint32Array[];
  readonly stride: number;
  readonly shift: number;
  readonly mask: number;
  readonly unmoved: Bitset;
  next: number;
}

export class Rows {
  /** Rows in use. */
  count = 0;
  /** One past the highest row ever used. */
  end = 1;
  /** What the owners of columns hold for these rows, outside the pages. */
  outsideBytes = 0;
  private words: Uint32Array[] = [];
  private times: Float64Array[] = [];
  private capacity = 0;
  private stride = 0;
  private shift = 0;
  private mask = 0;
  private width = 0;
  /** A word skipped to align a time, or -1. */
  private gap = -1;
  /** Keeps the compiler from dropping the reads of `warm`. */
  private warmed = 0;
  /** Blocks that have a free row below `end`. One that has been given back since may still be here. */
  private open: number[] = [];
  /** Blocks whose memory was given back, as a stack and as a set. */
  private spare: number[] = [];
  private isSpare = new Bitset();
  private readonly used = new Bitset();
  /** Compared with `undefined` wherever rows are read, which takes V8 a tenth of a test for truth. */
  private narrower: readonly Narrower[] | undefined;

  /** Adds a column of 32-bit words, all 0. It can be used after `applyColumns`. */
  addWords(count = 1): number {
    if (count === 1 && this.gap >= 0) {
      const column = this.gap;
      this.gap = -1;
      return column;
    }
    this.width += count;
    return this.width - count;
  }

  /** Adds a column for a 64-bit float, all 0. It can be used after `applyColumns`. */
  addTime(): number {
    if (this.width % 2 === 1) this.gap = this.width++;
    return this.addWords(2);
  }

  /** Makes room for the added columns. The rows of a large table move as they are used, or by `move`. */
  applyColumns(): void {
    const stride = this.width + (this.width % 2);
    if (stride === this.stride) return;
    const { words: pages, shift, mask } = this;
    const unmoved = this.used.copy();
    unmoved.add(NONE);
    if (this.stride > 0) {
      for (const earlier of this.narrower ?? []) unmoved.subtract(earlier.unmoved);
      const old = { pages, stride: this.stride, shift, mask, unmoved, next: 0 };
      this.narrower = [...(this.narrower ?? []), old];
    }
    this.stride = stride;
    this.shift = Math.floor(Math.log2(PAGE_WORDS / stride));
    this.mask = (1 << this.shift) - 1;
    this.dropPages();
    if (this.count <= MOVED_AT_ONCE) this.move(Infinity);
  }

  get isMoving(): boolean {
    return this.narrower !== undefined;
  }

  /** Moves up to `budget` rows out of narrower pages. */
  move(budget: number): void {
    for (let left = budget; left > 0 && this.narrower; left--) {
      const old = this.narrower[0];
      old.next = old.unmoved.firstFrom(old.next);
      if (old.next >= 0) this.fetch(old.next);
      else this.narrower = this.narrower.length > 1 ? this.narrower.slice(1) : undefined;
    }
  }

  /** How many rows take memory, used or not. */
  get held(): number {
    return this.end - 1 - BLOCK_ROWS * this.spare.length;
  }

  get sizeBytes(): number {
    return (this.held + 1) * this.stride * 4 + this.outsideBytes;
  }

  /** Returns a row of zeros. */
  allocate(): number {
    let row = this.end;
    if (this.count < row - 1) row = this.reuse();
    else if (this.end++ === this.capacity) this.grow();
    this.used.add(row);
    this.count++;
    return row;
  }

  free(row: number): void {
    if (this.narrower !== undefined) this.fetch(row);
    const block = row >>> 5;
    if (this.freeIn(block) === 0) this.open.push(block);
    this.used.delete(row);
    this.count--;
  }

  /** Gives back the memory of empty blocks, in one page at most besides those that are all empty. */
  release(): void {
    if (this.narrower) return;
    if (this.count === 0 && this.end > 1) {
      this.end = 1;
      [this.open, this.spare, this.isSpare] = [[], [], new Bitset()];
      this.dropPages();
    }
    if (4 * this.count >= 3 * this.held) return;
    for (let at = this.words.length - 1; at >= 0; at--) if (this.releasePage(at)) return;
  }

  copy(from: number, to: number): void {
    for (let i = 0; i < this.stride; i++) this.set(to, i, this.get(from, i));
  }

  isUsed(row: number): boolean {
    return this.used.has(row);
  }

  copyUsed(): Bitset {
    return this.used.copy();
  }

  /**
   * Reads the rows into the processor's cache. Such reads wait for memory together, as far as the
   * loop is short, whereas the work on one row after another would wait for each in turn.
   */
  warm(rows: Int32Array, count: number): void {
    const { words, shift, mask, stride } = this;
    let warmed = 0;
    for (let i = 0; i < count; i++) {
      const page = words[rows[i] >>> shift];
      const start = Math.imul(rows[i] & mask, stride);
      warmed ^= page[start] ^ page[(start + stride - 1) | 0];
    }
    this.warmed = warmed;
  }

  /** Reads a column of the rows from `from` up to `to` of a run, into the same places. */
  gather(column: number, run: Int32Array, from: number, to: number, into: Int32Array): void {
    if (this.narrower !== undefined) this.fetchAll(run, from, to);
    const { words, shift, mask, stride } = this;
    for (let i = from; i < to; i++)
      into[i] = words[run[i] >>> shift][(Math.imul(run[i] & mask, stride) + column) | 0];
  }

  gatherTimes(column: number, run: Int32Array, from: number, to: number, into: Float64Array): void {
    if (this.narrower !== undefined) this.fetchAll(run, from, to);
    const { times, shift, mask, stride } = this;
    for (let i = from; i < to; i++)
      into[i] = times[run[i] >>> shift][(Math.imul(run[i] & mask, stride) + column) >> 1];
  }

  scatter(column: number, run: Int32Array, from: number, to: number, values: Int32Array): void {
    if (this.narrower !== undefined) this.fetchAll(run, from, to);
    const { words, shift, mask, stride } = this;
    for (let i = from; i < to; i++)
      words[run[i] >>> shift][(Math.imul(run[i] & mask, stride) + column) | 0] = values[i];
  }

  fill(column: number, run: Int32Array, from: number, to: number, value: number): void {
    for (let i = from; i < to; i++) filling[i] = value;
    this.scatter(column, run, from, to, filling);
  }

  scatterTimes(
    column: number,
    run: Int32Array,
    from: number,
    to: number,
    values: Float64Array,
  ): void {
    if (this.narrower !== undefined) this.fetchAll(run, from, to);
    const { times, shift, mask, stride } = this;
    for (let i = from; i < to; i++)
      times[run[i] >>> shift][(Math.imul(run[i] & mask, stride) + column) >> 1] = values[i];
  }

  /** For several columns of one row: each is at `startOf(row) + column`. Good until rows are added. */
  pageOf(row: number): Uint32Array {
    if (this.narrower !== undefined) this.fetch(row);
    return this.words[row >>> this.shift];
  }

  /** The same memory, in which a column is at half that place. */
  timesOf(row: number): Float64Array {
    if (this.narrower !== undefined) this.fetch(row);
    return this.times[row >>> this.shift];
  }

  startOf(row: number): number {
    return Math.imul(row & this.mask, this.stride);
  }

  get(row: number, column: number): number {
    if (this.narrower !== undefined) this.fetch(row);
    return this.words[row >>> this.shift][(this.startOf(row) + column) | 0];
  }

  set(row: number, column: number, value: number): void {
    if (this.narrower !== undefined) this.fetch(row);
    this.words[row >>> this.shift][(this.startOf(row) + column) | 0] = value;
  }

  getTime(row: number, column: number): number {
    if (this.narrower !== undefined) this.fetch(row);
    return this.times[row >>> this.shift][(this.startOf(row) + column) >> 1];
  }

  setTime(row: number, column: number, value: number): void {
    if (this.narrower !== undefined) this.fetch(row);
    this.times[row >>> this.shift][(this.startOf(row) + column) >> 1] = value;
  }

  private fetchAll(run: Int32Array, from: number, to: number): void {
    for (let i = from; i < to; i++) this.fetch(run[i]);
  }

  private fetch(row: number): void {
    for (const { pages, stride, shift, mask, unmoved } of this.narrower ?? []) {
      if (!unmoved.has(row)) continue;
      unmoved.delete(row);
      const [page, from] = [pages[row >>> shift], (row & mask) * stride];
      const [into, to] = [this.ownPageOf(row), this.startOf(row)];
      for (let i = 0; i < stride; i++) into[to + i] = page[from + i];
    }
  }

  /** The block's free rows below `end`, as bits. */
  private freeIn(block: number): number {
    const rows = this.end - BLOCK_ROWS * block;
    const existing = rows >= BLOCK_ROWS ? -1 : (1 << rows) - 1;
    return ~this.used.wordAt(block) & existing & (block === 0 ? ~1 : -1);
  }

  private reuse(): number {
    const { open } = this;
    let block = open.pop();
    while (block !== undefined && (this.isSpare.has(block) || this.freeIn(block) === 0))
      block = open.pop();
    if (block === undefined) {
      block = this.spare.pop() ?? 0;
      this.isSpare.delete(block);
    }
    const free = this.freeIn(block);
    if ((free & (free - 1)) !== 0) open.push(block);
    const row = BLOCK_ROWS * block + 31 - Math.clz32(free & -free);
    if (this.narrower !== undefined) this.fetch(row);
    const page = this.ownPageOf(row);
    for (let i = 0, start = this.startOf(row); i < this.stride; i++) page[start + i] = 0;
    return row;
  }

  /** Returns whether that took a copy. */
  private releasePage(at: number): boolean {
    const old = this.words[at];
    if (old === BLANK_PAGE) return false;
    const first = (at << this.shift) >>> 5;
    const end = Math.min((at + 1) << this.shift, this.end + BLOCK_ROWS - 1) >>> 5;
    const empty: number[] = [];
    const kept: number[] = [];
    for (let block = first; block < end; block++) {
      if (!this.isSpare.has(block)) (this.freeIn(block) === -1 ? empty : kept).push(block);
    }
    const blockWords = BLOCK_ROWS * this.stride;
    const isLast = at === this.words.length - 1;
    const needsCopy = kept.length > 0 || isLast;
    const isWorthIt =
      4 * empty.length * blockWords >= MIN_RELEASE_BYTES && 3 * empty.length >= kept.length;
    if (needsCopy && !isWorthIt) return false;
    const page = needsCopy ? newPage(old.length) : BLANK_PAGE;
    for (const block of kept) {
      const start = (block - first) * blockWords;
      page.set(old.subarray(start, start + blockWords), start);
    }
    this.setPage(at, page);
    for (const block of empty.reverse()) {
      this.isSpare.add(block);
      this.spare.push(block);
    }
    return needsCopy;
  }

  /** A page that may be written. */
  private ownPageOf(row: number): Uint32Array {
    const at = row >>> this.shift;
    if (this.words[at] === BLANK_PAGE) this.setPage(at, newPage(this.stride << this.shift));
    return this.words[at];
  }

  private setPage(at: number, page: Uint32Array): void {
    this.words[at] = page;
    this.times[at] =
      page === BLANK_PAGE
        ? BLANK_TIMES
        : new Float64Array(page.buffer, page.byteOffset, page.length / 2);
  }

  /**
   * Leaves blank pages for the rows up to `end`. Only the last is made now: taking them all at once
   * would have the runtime do a whole collection on the spot.
   */
  private dropPages(): void {
    const [rows, last] = [this.mask + 1, (this.end - 1) >>> this.shift];
    [this.words, this.times] = [[], []];
    for (let at = 0; at < last; at++) this.setPage(at, BLANK_PAGE);
    this.capacity = last > 0 ? (last + 1) * rows : 2 ** Math.ceil(Math.log2(this.end));
    this.setPage(last, newPage(this.stride * Math.min(this.capacity, rows)));
  }

  /** The first page doubles until it has the size of the others, so that a small table is small. */
  private grow(): void {
    const isFirst = this.capacity <= this.mask;
    const rows = isFirst ? 2 * this.capacity : this.mask + 1;
    const page = newPage(this.stride * rows);
    if (isFirst) page.set(this.words[0]);
    this.setPage(isFirst ? 0 : this.words.length, page);
    this.capacity = isFirst ? rows : this.capacity + rows;
  }
}

/**
 * A walk over all rows that can be spread over many slices. It meets every row that is in use
 * throughout; rows that come or go meanwhile may be missed.
 */
export class Scan {
  private position = 1;
  private readonly end: number;

  constructor(private readonly rows: Rows) {
    this.end = rows.end;
  }

  get isDone(): boolean {
    return this.position >= this.end;
  }

  /** Returns `NONE` at the end. */
  next(): number {
    while (this.position < this.end) {
      const row = this.position++;
      if (this.rows.isUsed(row)) return row;
    }
    return NONE;
  }
}
