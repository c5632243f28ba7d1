/** One field in the present minute. It follows each rise of a key, so a minute ends without a scan. */
import type { PeakSink } from "../sync/index.js";
import { BIN_COUNT, binOf, pack } from "./bins.js";
import { packTop, TOP_KEYS, type Bucket } from "./bucket.js";

/** In place of a row, once the key has left it. */
const GONE = -1;

export class Tally implements PeakSink {
  /** Whether it has changed since the last `bucket`. */
  hasNews = false;
  private counts: Uint32Array | undefined;
  /** The heaviest, in no order. A key is read only when it is needed, since most are soon overtaken. */
  private readonly top: { row: number; key: string; value: number }[] = [];
  /** What a key has to pass to be among them. */
  private floor = 0;

  constructor(private readonly keyOf: (row: number) => string) {}

  /** A key's level is its bin. Only the heaviest have their exact value kept. */
  offer(row: number, level: number, value: number): number {
    if (value > this.floor) this.rank(row, value);
    const bin = binOf(value);
    if (bin <= level) return level;
    const counts = (this.counts ??= new Uint32Array(BIN_COUNT));
    if (level > 0) counts[level]--;
    counts[bin]++;
    this.hasNews = true;
    return bin;
  }

  leave(row: number): void {
    for (const heavy of this.top) {
      if (heavy.row !== row) continue;
      heavy.key = this.keyOf(row);
      heavy.row = GONE;
    }
  }

  bucket(): Bucket {
    this.hasNews = false;
    const counts = this.counts ? pack(this.counts) : "";
    const top = this.top.map(({ row, key, value }) => ({
      key: row === GONE ? key : this.keyOf(row),
      value,
    }));
    const max = Math.max(0, ...top.map(({ value }) => value));
    return { max, counts, busiest: counts, top: packTop(top) };
  }

  reset(): void {
    this.counts = undefined;
    this.top.length = this.floor = 0;
    this.hasNews = false;
  }

  private rank(row: number, value: number): void {
    const { top } = this;
    let own: (typeof top)[number] | undefined;
    let lightest = top.at(0);
    let hasGone = false;
    for (const heavy of top) {
      if (heavy.row === row) own = heavy;
      if (heavy.value === this.floor) lightest = heavy;
      hasGone ||= heavy.row === GONE;
    }
    if (!own && hasGone) {
      const key = this.keyOf(row);
      own = top.find((heavy) => heavy.row === GONE && heavy.key === key);
    }
    if (own && own.value >= value) {
      own.row = row;
      return;
    }
    this.hasNews = true;
    own ??= top.length === TOP_KEYS ? lightest : undefined;
    if (own) {
      own.row = row;
      own.value = value;
    } else top.push({ row, key: "", value });
    if (top.length < TOP_KEYS) return;
    this.floor = value;
    for (const heavy of top) if (heavy.value < this.floor) this.floor = heavy.value;
  }
}
