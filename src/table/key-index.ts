/**
 * Finds rows by key. The key lives in the row; the index is open-addressed and holds each row's
 * hash beside its number. It is cut into segments that grow one at a time, so growth never stalls.
 *
 * A row has room for the first 256 bytes of a key. The tail of a longer one is kept beside it, so that
 * memory follows the keys that there are and not the declared length.
 *
 * The index has a current key: `select` it, then `find` or `insert`.
 */
import { hashWords, type HashSeed } from "./hash.js";
import { NONE, type Rows } from "./rows.js";

export interface KeyShape {
  readonly maxBytes: number;
  /** Text keys vary in length and hold no NUL; all others are `maxBytes` long. */
  readonly isText: boolean;
}

/** Where a key's bytes are. */
export interface KeySlice {
  keyBytes: Uint8Array;
  keyStart: number;
  keyLength: number;
  /** Left by `locate` to spare `select` the work. Whoever changes the key must set it to 0. */
  keyHash?: number;
}

const MAX_HEAD_WORDS = 64;
/** What the runtime spends on an array and its place in a map. */
const TAIL_OVERHEAD_BYTES = 256;

const SEGMENT_BITS = 8;
const FIRST_SLOTS = 8;
const MAX_LOAD = 0.75;
/** Stands in for every segment that has no key yet. Never written. */
const EMPTY_SEGMENT = new Int32Array(2);
/** Likewise for an index that has never had a key. */
const EMPTY_SEGMENTS = new Array<Int32Array>(1 << SEGMENT_BITS).fill(EMPTY_SEGMENT);
const NO_LOADS = new Int32Array(1 << SEGMENT_BITS);
/** And for one that has never selected any. */
const NO_WORDS = new Uint32Array(0);
const NO_BYTES = new Uint8Array(0);
const NO_VIEW = new DataView(NO_BYTES.buffer);

/** A longer key is read a word at a time, which is worth making a view of its buffer. */
const SHORT_WORDS = 2;

/** Has a bit for each row of the run that is being confirmed, and shares it with many other rows. */
const met = new Int32Array(512);

let viewed: Uint8Array = new Uint8Array(0);
let view = new DataView(viewed.buffer);

/** Most keys lie in the same buffer as the one before. */
function viewOf(bytes: Uint8Array): DataView {
  if (bytes !== viewed)
    view = new DataView((viewed = bytes).buffer, bytes.byteOffset, bytes.length);
  return view;
}

export class KeyIndex {
  private segments = EMPTY_SEGMENTS;
  private loads = NO_LOADS;
  private readonly column: number;
  private readonly maxWords: number;
  private readonly headWords: number;
  private readonly tails = new Map<number, Uint32Array>();
  /** Like `spareKey` and `bytes`, it has room for every key that was ever selected. */
  private key = NO_WORDS;
  /** For text, up to and including the word with the first NUL. */
  private keyWords = 0;
  private hash = 0;
  /** Since the last `locate`. */
  private hasRemoved = false;
  /** Keeps the compiler from dropping reads that only warm the cache. */
  private warmed = 0;
  private spareKey = NO_WORDS;
  private bytes = NO_BYTES;
  private bytesView = NO_VIEW;

  constructor(
    private readonly rows: Rows,
    private readonly shape: KeyShape,
    private readonly seed: HashSeed,
  ) {
    this.maxWords = Math.max(1, Math.ceil(shape.maxBytes / 4));
    this.headWords = Math.min(this.maxWords, MAX_HEAD_WORDS);
    this.column = rows.addWords(this.headWords);
  }

  select({ keyBytes, keyStart, keyLength, keyHash = 0 }: KeySlice): void {
    const whole = keyLength >>> 2;
    if (whole >= this.key.length) this.widen(whole);
    const { key } = this;
    let at = keyStart;
    if (whole > SHORT_WORDS) {
      const view = viewOf(keyBytes);
      for (let i = 0; i < whole; i++, at += 4) key[i] = view.getInt32(at, true);
    } else {
      for (let i = 0; i < whole; i++, at += 4) {
        key[i] =
          keyBytes[at] |
          (keyBytes[at + 1] << 8) |
          (keyBytes[at + 2] << 16) |
          (keyBytes[at + 3] << 24);
      }
    }
    this.keyWords = whole;
    if (whole < this.maxWords) {
      let last = 0;
      for (let i = 0; i < (keyLength & 3); i++) last |= keyBytes[at + i] << (8 * i);
      this.key[this.keyWords++] = last;
    }
    this.hash = keyHash || hashWords(this.key, this.keyWords, this.seed);
  }

  /** Selects a key of two numbers, in an index of 8-byte keys. */
  selectPair(first: number, second: number): void {
    if (this.key === NO_WORDS) this.widen(2);
    this.key[0] = first;
    this.key[1] = second;
    this.keyWords = 2;
    this.hash = hashWords(this.key, 2, this.seed);
  }

  /**
   * Warms the cache for finding these keys, and leaves in `likely` the row that each probably has, or
   * `NONE`. That is a guess by the hash alone, until it is confirmed.
   */
  locate(keys: readonly KeySlice[], count: number, likely: Int32Array): void {
    for (let i = 0; i < count; i++) {
      this.select(keys[i]);
      likely[i] = keys[i].keyHash = this.hash;
    }
    this.hasRemoved = false;
    this.guessRows(count, likely);
  }

  /**
   * Returns up to where the rows of `likely` are those of the keys, or `NONE`, and none comes twice.
   * It may stop earlier, but not at `from`, unless that guess is wrong.
   */
  confirm(keys: readonly KeySlice[], likely: Int32Array, from: number, to: number): number {
    let end = from;
    for (; end < to; end++) {
      const row = likely[end];
      if (row === NONE) continue;
      const at = (row >>> 5) & (met.length - 1);
      if ((met[at] & (1 << row)) !== 0 || !this.isCurrent(row)) break;
      this.select(keys[end]);
      if (!this.holdsKey(row)) break;
      met[at] |= 1 << row;
    }
    for (let i = from; i < end; i++) met[(likely[i] >>> 5) & (met.length - 1)] = 0;
    return end;
  }

  /** Whether a row that `locate` gave is still in use, by whichever key. */
  isCurrent(row: number): boolean {
    return !this.hasRemoved || this.rows.isUsed(row);
  }

  /** As `locate`, for the pairs of each of `likely` with `second`. */
  locatePairs(second: number, count: number, likely: Int32Array): void {
    for (let i = 0; i < count; i++) {
      this.selectPair(likely[i], second);
      likely[i] = this.hash;
    }
    this.guessRows(count, likely);
  }

  /** The row with the current key, or `NONE`. */
  find(): number {
    const slots = this.segments[this.hash >>> (32 - SEGMENT_BITS)];
    const mask = slots.length - 1;
    for (let at = (this.hash << 1) & mask; ; at = (at + 2) & mask) {
      const row = slots[at + 1];
      if (row === NONE || (slots[at] === this.hash && this.holdsKey(row))) return row;
    }
  }

  /** Allocates a row for the current key, which must be absent. */
  insert(): number {
    const row = this.rows.allocate();
    const count = Math.min(this.keyWords, this.headWords);
    const page = this.rows.pageOf(row);
    const start = this.rows.startOf(row) + this.column;
    for (let i = 0; i < count; i++) page[start + i] = this.key[i];
    if (count < this.keyWords) {
      const tail = this.key.slice(count, this.keyWords);
      this.tails.set(row, tail);
      this.rows.outsideBytes += tail.byteLength + TAIL_OVERHEAD_BYTES;
    }
    this.link(row);
    return row;
  }

  /** Makes a row for a key of two numbers, which `find` does not know until it is linked. */
  insertUnlinked(first: number, second: number): number {
    const row = this.rows.allocate();
    this.rows.set(row, this.column, first);
    this.rows.set(row, this.column + 1, second);
    return row;
  }

  /** For the row that holds the current key. */
  link(row: number): void {
    if (this.loads === NO_LOADS) {
      this.segments = EMPTY_SEGMENTS.slice();
      this.loads = NO_LOADS.slice();
    }
    const segment = this.hash >>> (32 - SEGMENT_BITS);
    const { length } = this.segments[segment];
    if (++this.loads[segment] > (length / 2) * MAX_LOAD) this.resize(segment, 2 * length);
    place(this.segments[segment], this.hash, row);
  }

  /** Frees the row. The current key stays selected. */
  remove(row: number): void {
    const count = this.readWords(row);
    if (count > this.headWords) {
      this.tails.delete(row);
      this.rows.outsideBytes -= 4 * (count - this.headWords) + TAIL_OVERHEAD_BYTES;
    }
    const hash = hashWords(this.spareKey, count, this.seed);
    const segment = hash >>> (32 - SEGMENT_BITS);
    const slots = this.segments[segment];
    const mask = slots.length - 1;
    let hole = (hash << 1) & mask;
    while (slots[hole + 1] !== row) {
      if (slots[hole + 1] === NONE) throw new Error(`row ${row} is missing from its index`);
      hole = (hole + 2) & mask;
    }
    // Pull later members of the run back over the hole, so that no tombstones build up.
    for (let at = (hole + 2) & mask; slots[at + 1] !== NONE; at = (at + 2) & mask) {
      if (((at - (slots[at] << 1)) & mask) < ((at - hole) & mask)) continue;
      slots[hole] = slots[at];
      slots[hole + 1] = slots[at + 1];
      hole = at;
    }
    slots[hole + 1] = NONE;
    if (16 * --this.loads[segment] < slots.length && slots.length > 2 * FIRST_SLOTS)
      this.resize(segment, slots.length / 2);
    this.rows.free(row);
    this.hasRemoved = true;
  }

  /** One of the two numbers of a key chosen with `selectPair`. */
  pairMember(row: number, which: 0 | 1): number {
    return this.rows.get(row, this.column + which);
  }

  gatherMembers(which: 0 | 1, run: Int32Array, count: number, into: Int32Array): void {
    this.rows.gather(this.column + which, run, 0, count, into);
  }

  /** Points `slice` at a copy of the row's key, which lasts until the next call. */
  readKey(row: number, slice: KeySlice): void {
    const { bytes, bytesView, spareKey } = this;
    const count = this.readWords(row);
    for (let i = 0; i < count; i++) bytesView.setUint32(4 * i, spareKey[i], true);
    let length = this.shape.maxBytes;
    if (this.shape.isText) {
      length = 4 * (count - 1);
      while (length < this.shape.maxBytes && bytes[length] !== 0) length++;
    }
    slice.keyBytes = bytes;
    slice.keyStart = slice.keyHash = 0;
    slice.keyLength = length;
  }

  /** Copies the row's key to `at`, with up to three more bytes. Returns the key's length. */
  copyKey(row: number, into: DataView, at: number): number {
    const { spareKey, headWords } = this;
    const { isText, maxBytes } = this.shape;
    if (headWords === this.maxWords) {
      const page = this.rows.pageOf(row);
      const start = this.rows.startOf(row) + this.column;
      for (let i = 0; i < headWords; i++) {
        const word = page[start + i] | 0;
        into.setInt32(at + 4 * i, word, true);
        if (isText && word >>> 24 === 0) return 4 * i + 4 - (Math.clz32(word) >>> 3);
      }
      return maxBytes;
    }
    const count = this.readWords(row);
    for (let i = 0; i < count; i++) into.setUint32(at + 4 * i, spareKey[i], true);
    if (!isText) return maxBytes;
    return 4 * count - (Math.clz32(spareKey[count - 1]) >>> 3);
  }

  /** No key is longer. */
  get maxBytes(): number {
    return Math.min(this.shape.maxBytes, 4 * this.key.length);
  }

  /** Turns hashes into rows. Each loop only reads, so that its waits for memory overlap. */
  private guessRows(count: number, hashes: Int32Array): void {
    const { segments } = this;
    let warmed = 0;
    for (let i = 0; i < count; i++) {
      const slots = segments[hashes[i] >>> (32 - SEGMENT_BITS)];
      warmed ^= slots[(hashes[i] << 1) & (slots.length - 1)];
    }
    this.warmed = warmed;
    for (let i = 0; i < count; i++) {
      const hash = hashes[i];
      const slots = segments[hash >>> (32 - SEGMENT_BITS)];
      const mask = slots.length - 1;
      let at = (hash << 1) & mask;
      while (slots[at + 1] !== NONE && slots[at] !== hash) at = (at + 2) & mask;
      hashes[i] = slots[at + 1];
    }
    this.rows.warm(hashes, count);
  }

  private readWords(row: number): number {
    const { spareKey, headWords } = this;
    const { isText } = this.shape;
    const page = this.rows.pageOf(row);
    const start = this.rows.startOf(row) + this.column;
    for (let i = 0; i < headWords; i++) {
      const word = page[start + i];
      spareKey[i] = word;
      if (isText && word >>> 24 === 0) return i + 1;
    }
    const tail = this.headWords < this.maxWords ? this.tails.get(row) : undefined;
    if (!tail) return this.headWords;
    this.spareKey.set(tail, this.headWords);
    return this.headWords + tail.length;
  }

  private holdsKey(row: number): boolean {
    const count = Math.min(this.keyWords, this.headWords);
    const { key } = this;
    const page = this.rows.pageOf(row);
    const start = this.rows.startOf(row) + this.column;
    for (let i = 0; i < count; i++) if (page[start + i] !== key[i]) return false;
    return count === this.keyWords || this.holdsTail(row);
  }

  private holdsTail(row: number): boolean {
    const { key, headWords } = this;
    const tail = this.tails.get(row);
    if (tail?.length !== this.keyWords - headWords) return false;
    for (let i = 0; i < tail.length; i++) if (tail[i] !== key[headWords + i]) return false;
    return true;
  }

  private widen(words: number): void {
    this.key = new Uint32Array(Math.min(Math.max(2 * words, this.headWords), this.maxWords) + 1);
    this.spareKey = new Uint32Array(this.key.length);
    this.bytes = new Uint8Array(this.key.byteLength);
    this.bytesView = new DataView(this.bytes.buffer);
  }

  private resize(segment: number, length: number): void {
    const old = this.segments[segment];
    const slots = new Int32Array(Math.max(2 * FIRST_SLOTS, length));
    for (let at = 0; at < old.length; at += 2) {
      if (old[at + 1] !== NONE) place(slots, old[at], old[at + 1]);
    }
    this.segments[segment] = slots;
  }
}

function place(slots: Int32Array, hash: number, row: number): void {
  const mask = slots.length - 1;
  let at = (hash << 1) & mask;
  while (slots[at + 1] !== NONE) at = (at + 2) & mask;
  slots[at] = hash;
  slots[at + 1] = row;
}
