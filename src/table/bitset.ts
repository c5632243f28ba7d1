/** A set of row numbers at one bit each. */
export class Bitset {
  private words = new Int32Array(0);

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
