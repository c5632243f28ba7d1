const NO_WORDS = new Int32Array(0);

/** A set of row numbers at one bit each. */
export class Bitset {
  private words: Int32Array;

  /** It grows past `rows` when it has to. */
  constructor(rows = 0) {
    this.words = rows > 0 ? new Int32Array((rows + 31) >>> 5) : NO_WORDS;
  }

  copy(): Bitset {
    const copy = new Bitset();
    copy.words = this.words.slice();
    return copy;
  }

  /** Returns how many members it has afterwards. */
  unite(other: Bitset): number {
    if (other.words.length > this.words.length) this.widen(other.words.length);
    let count = 0;
    for (let at = 0; at < this.words.length; at++)
      count += bitsIn((this.words[at] |= other.wordAt(at)));
    return count;
  }

  subtract(other: Bitset): void {
    for (let at = 0; at < this.words.length; at++) this.words[at] &= ~other.wordAt(at);
  }

  /** About every `step`th member. */
  everyNth(step: number): number[] {
    const members: number[] = [];
    for (let at = 0, passed = 0; at < this.words.length; at++) {
      passed += bitsIn(this.words[at]);
      if (passed < step) continue;
      members.push(this.firstFrom(32 * at));
      passed = 0;
    }
    return members;
  }

  /** The members from `32 * at` on, as bits. */
  wordAt(at: number): number {
    return at < this.words.length ? this.words[at] : 0;
  }

  /** The lowest member that is not below `row`, or -1. */
  firstFrom(row: number): number {
    const { words } = this;
    for (let at = row >>> 5, wanted = -1 << row; at < words.length; at++, wanted = -1) {
      const bits = words[at] & wanted;
      if (bits !== 0) return 32 * at + 31 - Math.clz32(bits & -bits);
    }
    return -1;
  }

  has(row: number): boolean {
    const at = row >>> 5;
    return at < this.words.length && (this.words[at] & (1 << row)) !== 0;
  }

  add(row: number): void {
    const at = row >>> 5;
    if (at >= this.words.length) this.widen(2 * at + 8);
    this.words[at] |= 1 << row;
  }

  delete(row: number): void {
    const at = row >>> 5;
    if (at < this.words.length) this.words[at] &= ~(1 << row);
  }

  /** Adds the rows of a run. Returns how many were not members. */
  addAll(run: Int32Array, from: number, to: number): number {
    let { words } = this;
    let added = 0;
    for (let i = from; i < to; i++) {
      const at = run[i] >>> 5;
      if (at >= words.length) words = this.widen(2 * at + 8);
      added += (~words[at] >>> run[i]) & 1;
      words[at] |= 1 << run[i];
    }
    return added;
  }

  deleteAll(run: Int32Array, from: number, to: number): void {
    if (this.words !== NO_WORDS) for (let i = from; i < to; i++) this.delete(run[i]);
  }

  /** Moves up to `most` members, from `row` on, into a run. Returns how many. */
  takeFrom(row: number, run: Int32Array, most: number): number {
    const { words } = this;
    let count = 0;
    for (let at = row >>> 5, wanted = -1 << row; at < words.length; at++, wanted = -1) {
      for (let bits = words[at] & wanted; bits !== 0; bits &= bits - 1) {
        if (count === most) return count;
        run[count++] = 32 * at + 31 - Math.clz32(bits & -bits);
        words[at] &= ~(bits & -bits);
      }
    }
    return count;
  }

  private widen(length: number): Int32Array {
    const grown = new Int32Array(length);
    grown.set(this.words);
    return (this.words = grown);
  }
}

function bitsIn(word: number): number {
  const pairs = word - ((word >>> 1) & 0x5555_5555);
  const nibbles = (pairs & 0x3333_3333) + ((pairs >>> 2) & 0x3333_3333);
  return Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f_0f0f, 0x0101_0101) >>> 24;
}
