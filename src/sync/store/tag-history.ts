/**
 * Tag values that were replaced, kept until every node has acknowledged the replacement. With
 * `write-to`, a node that is behind reports such a value back, and that must not count as a change.
 */

export interface PastTag {
  /** The number of the tag within its table. */
  readonly tag: number;
  readonly value: number;
  readonly name: number;
  readonly replacedStamp: number;
}

const NO_PAST: readonly PastTag[] = [];

const MAX_PER_KEY = 16;
const MAX_KEYS = 100_000;

export class TagHistory {
  /** In the order of their latest change. */
  private readonly byKey = new Map<number, PastTag[]>();

  get isEmpty(): boolean {
    return this.byKey.size === 0;
  }

  of(key: number): readonly PastTag[] {
    return this.byKey.get(key) ?? NO_PAST;
  }

  add(key: number, past: PastTag): void {
    const list = this.byKey.get(key) ?? [];
    // A node that is cut off holds one of the oldest values, and a busy one the newest.
    if (list.push(past) > MAX_PER_KEY) list.splice(MAX_PER_KEY / 2, 1);
    this.byKey.delete(key);
    this.byKey.set(key, list);
    if (this.byKey.size > MAX_KEYS) this.prune(Infinity, MAX_KEYS / 100);
  }

  /** Whether the value was replaced by a change after `ackedStamp`. */
  has(key: number, tag: number, value: number, name: number, ackedStamp: number): boolean {
    for (const past of this.of(key)) {
      const isSame = past.tag === tag && past.value === value && (past.name === name || name === 0);
      if (isSame && past.replacedStamp > ackedStamp) return true;
    }
    return false;
  }

  remove(key: number): void {
    this.byKey.delete(key);
  }

  /** Drops up to `limit` keys that have not changed since `settledStamp`. */
  prune(settledStamp: number, limit: number): void {
    let left = limit;
    for (const [key, list] of this.byKey) {
      if (left-- === 0 || list[list.length - 1].replacedStamp > settledStamp) return;
      this.byKey.delete(key);
    }
  }
}
