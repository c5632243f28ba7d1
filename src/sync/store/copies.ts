/**
 * Tracks when the nodes' copies of a key may have expired or been evicted. An update without tags would make such a
 * copy anew with its tags empty, so they have to be sent along.
 */
import type { Rows } from "../../table/rows.js";
import { FOREVER_MS, lifeOf } from "../values/lifetime.js";

/** How much slower than the one before it an update may travel. */
const MAX_JITTER_MS = 250;

/** In a small table, or one of unknown size, a key may be evicted once so many others are renewed. */
const MIN_OTHERS = 8;
/** HAProxy 3.2 evicts the oldest entry of one of this many parts of a table. */
const BUCKETS = 256;

/** With `write-to`, a repeat can overwrite a change that the node has yet to report. */
const SPARING_MS = 1000;

interface Columns {
  /** The count of renewals at the key's own last one. */
  readonly renewal: number;
  readonly publishedAt: number;
  /** The last time that the key was published late in its copies' life, and when that life ended. */
  readonly lateAt: number;
  readonly lateEnd: number;
}

export class Copies {
  /** Some copies ignore the lifetime that we send, so a key must be zeroed before it ends. */
  outliveKeys = false;
  /** HAProxy cuts a lifetime to the receiving table's `expire`. */
  copyLifeMs = FOREVER_MS;
  /** When every node had last been sent every change. */
  allSentMs = -Infinity;
  private renewals = 0;
  private others = Infinity;
  private pauseMs = 0;
  private shortestLifeMs = FOREVER_MS;
  private columns: Columns | undefined;

  constructor(private readonly rows: Rows) {}

  /** Begins tracking. Tables without tags have no need to. */
  addColumns(): void {
    const { rows } = this;
    this.columns ??= {
      renewal: rows.addWords(),
      publishedAt: rows.addTime(),
      lateAt: rows.addTime(),
      lateEnd: rows.addTime(),
    };
    rows.applyColumns();
  }

  noteLocalTable(expireMs: number): void {
    this.shortestLifeMs = Math.min(this.shortestLifeMs, lifeOf(expireMs));
  }

  noteClusterTable(expireMs: number, hasTimedUpdates: boolean): void {
    this.noteLocalTable(expireMs);
    this.copyLifeMs = Math.min(this.copyLifeMs, lifeOf(expireMs));
    if (expireMs === 0 || !hasTimedUpdates) this.outliveKeys = true;
  }

  /** For a cluster table, whose `size` may be unknown. */
  noteEvictions(size: number | undefined, hasWriteTo: boolean): void {
    this.others = Math.min(this.others, Math.max(MIN_OTHERS, (size ?? 0) / BUCKETS));
    if (hasWriteTo) this.pauseMs = SPARING_MS;
  }

  /** `oldEndMs` is the key's end before this change, or `undefined` for a new key. */
  published(key: number, oldEndMs: number | undefined, newEndMs: number, nowMs: number): void {
    const { rows, columns } = this;
    if (!columns) return;
    let isRenewed = newEndMs > (oldEndMs ?? -Infinity);
    if (oldEndMs === undefined) {
      rows.setTime(key, columns.lateAt, -Infinity);
    } else {
      const endMs = Math.min(oldEndMs, rows.getTime(key, columns.publishedAt) + this.copyLifeMs);
      const others = (this.renewals - rows.get(key, columns.renewal)) >>> 0;
      const mayBeEvicted = others >= this.others && rows.count > MIN_OTHERS;
      const isDue = mayBeEvicted && nowMs >= rows.getTime(key, columns.lateAt) + this.pauseMs;
      if (isDue || endMs - nowMs < this.shortestLifeMs / 2) {
        rows.setTime(key, columns.lateAt, nowMs);
        rows.setTime(key, columns.lateEnd, isDue ? -Infinity : endMs);
      }
      isRenewed &&= isDue || !mayBeEvicted;
    }
    if (isRenewed) rows.set(key, columns.renewal, (this.renewals = (this.renewals + 1) >>> 0));
    rows.setTime(key, columns.publishedAt, nowMs);
  }

  /** For a node that had been sent every change as of `sentMs`, and `backlog` keys since. */
  mayHaveGone(key: number, sentMs: number, backlog: number, nowMs: number): boolean {
    const { rows, columns, shortestLifeMs } = this;
    if (!columns) return false;
    if (backlog >= MIN_OTHERS * this.others && this.pauseMs === 0) return true;
    const caughtUpMs = Math.max(sentMs, this.allSentMs);
    if (nowMs - caughtUpMs >= shortestLifeMs / 2) return true;
    return (
      rows.getTime(key, columns.lateAt) >= caughtUpMs &&
      rows.getTime(key, columns.lateEnd) <= nowMs + Math.min(MAX_JITTER_MS, shortestLifeMs / 8)
    );
  }
}
