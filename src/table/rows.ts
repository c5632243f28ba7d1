/**
 * Fixed-width rows in pages of typed arrays. A row is a number and never moves; a column is an
 * offset. Growth adds a page, so it never stalls. Indexes, logs and heaps keep their links in columns
 * of the row they describe, so that one update touches one place in memory.
 */
import { Bitset } from "./bitset.js";

/** "No row". It exists in memory, and the owner of a column may use it as scratch space. */
export const NONE = 0;

/** Large, so that the pages' own objects stay in the processor's cache. */
const PAGE_WORDS = 1 << 20;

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
  private firstFree = NONE;
  private readonly used = new Bitset();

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

  /** Makes room for the added columns. With rows in use this copies them all. */
  applyColumns(): void {
    const stride = this.width + (this.width % 2);
    if (stride === this.stride) return;
    const old = { pages: this.words, stride: this.stride, shift: this.shift, mask: this.mask };
    this.stride = stride;
    this.shift = Math.floor(Math.log2(PAGE_WORDS / stride));
    this.mask = (1 << this.shift) - 1;
    this.dropPages();
    for (let row = 0; row < this.end && old.stride > 0; row++) {
      const page = old.pages[row >>> old.shift];
      const from = (row & old.mask) * old.stride;
      for (let i = 0; i < old.stride; i++) this.set(row, i, page[from + i]);
    }
  }

  get sizeBytes(): number {
    return this.end * this.stride * 4 + this.outsideBytes;
  }

  /** Returns a row of zeros. */
  allocate(): number {
    let row = this.firstFree;
    if (row === NONE) {
      row = this.end++;
      if (row === this.capacity) this.grow();
    } else {
      this.firstFree = this.get(row, 0);
      for (let i = 0; i < this.stride; i++) this.set(row, i, 0);
    }
    this.used.add(row);
    this.count++;
    return row;
  }

  free(row: number): void {
    this.used.delete(row);
    this.set(row, 0, this.firstFree);
    this.firstFree = row;
    this.count--;
  }

  /** Whether the next `allocate` takes no new memory. */
  get hasFreeRow(): boolean {
    return this.firstFree !== NONE;
  }

  releaseIfEmpty(): void {
    if (this.count > 0 || this.end === 1) return;
    this.end = 1;
    this.firstFree = NONE;
    this.dropPages();
  }

  isUsed(row: number): boolean {
    return this.used.has(row);
  }

  copyUsed(): Bitset {
    return this.used.copy();
  }

  /**
   * Reads the row into the processor's cache. Many such reads in a row wait for memory together,
   * whereas the work on one row after another would wait for each in turn.
   */
  warm(row: number): void {
    const page = this.words[row >>> this.shift];
    const at = (row & this.mask) * this.stride;
    this.warmed ^= page[at] ^ page[at + this.stride - 1];
  }

  /** For several columns of one row: each is at `startOf(row) + column`. Good until rows are added. */
  pageOf(row: number): Uint32Array {
    return this.words[row >>> this.shift];
  }

  /** The same memory, in which a column is at half that place. */
  timesOf(row: number): Float64Array {
    return this.times[row >>> this.shift];
  }

  startOf(row: number): number {
    return (row & this.mask) * this.stride;
  }

  get(row: number, column: number): number {
    return this.words[row >>> this.shift][(row & this.mask) * this.stride + column];
  }

  set(row: number, column: number, value: number): void {
    this.words[row >>> this.shift][(row & this.mask) * this.stride + column] = value;
  }

  getTime(row: number, column: number): number {
    return this.times[row >>> this.shift][((row & this.mask) * this.stride + column) >>> 1];
  }

  setTime(row: number, column: number, value: number): void {
    this.times[row >>> this.shift][((row & this.mask) * this.stride + column) >>> 1] = value;
  }

  /** Leaves blank pages for the rows up to `end`. */
  private dropPages(): void {
    this.words = [];
    this.times = [];
    this.capacity = 0;
    while (this.capacity < this.end) this.grow();
  }

  /** The first page doubles until it has the size of the others, so that a small table is small. */
  private grow(): void {
    const isFirst = this.capacity <= this.mask;
    const rows = isFirst ? Math.max(1, 2 * this.capacity) : this.mask + 1;
    const page = new Uint32Array(this.stride * rows);
    const at = isFirst ? 0 : this.words.length;
    if (isFirst && this.capacity > 0) page.set(this.words[0]);
    this.words[at] = page;
    this.times[at] = new Float64Array(page.buffer);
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
