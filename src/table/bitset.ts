/** A set of row numbers at one bit each. */
export class Bitset {
  private words: Int32Array;

  /** It grows past `rows` when it has to. */
  constructor(rows = 0) {
    this.words = new Int32Array((rows + 31) >>> 5);
  }

  copy(): Bitset {
    const copy = new Bitset();
    copy.words = this.words.slice();
    return copy;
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
    if (at >= this.words.length) {
      const grown = new Int32Array(2 * at + 8);
      grown.set(this.words);
      this.words = grown;
    }
    this.words[at] |= 1 << row;
  }

  delete(row: number): void {
    const at = row >>> 5;
    if (at < this.words.length) this.words[at] &= ~(1 << row);
  }
}
