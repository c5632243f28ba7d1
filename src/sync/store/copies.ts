/**
 * Tracks when the nodes' copies of a key may have expired or been evicted. An update without tags would make such a
 * copy anew with its tags empty, so they have to be sent along.
 */
import type { Rows } from "../../table/rows.js";
import { FOREVER_MS, lifeOf } from "../values/lifetime.js";

/** How much slower than the one before it an update may travel. */
const MAX_JITTER_MS = 250;

/** A table with fewer keys is not taken to be full, whatever its size. */
export const MIN_FULL_ENTRIES = 8;

/** HAProxy makes room a few entries at a time, so a full table has a little less than its `size`. */
export function fills(count: number, size: number | undefined): boolean {
  return size !== undefined && count >= Math.floor(0.98 * size);
}

/** With `write-to`, a repeat can overwrite a change that the node has yet to report. */
const SPARING_MS = 1000;

interface Columns {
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
  /** From this many keys a cluster table may be full. */
  private fullAt = Infinity;
  private hasWriteTo = false;
  private shortestLifeMs = FOREVER_MS;
  private columns: Columns | undefined;

  constructor(private readonly rows: Rows) {}

  /** Begins tracking. Tables without tags have no need to. */
  addColumns(): void {
    const { rows } = this;
    this.columns ??= {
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
    this.fullAt = Math.min(this.fullAt, size === undefined ? MIN_FULL_ENTRIES : size / 2);
    this.hasWriteTo ||= hasWriteTo;
  }

  /** For a key that we evict, and that the nodes still hold. */
  noteEvicted(): void {
    this.fullAt = Math.min(this.fullAt, MIN_FULL_ENTRIES);
  }

  get isTracking(): boolean {
    return this.columns !== undefined;
  }

  get mayBeFull(): boolean {
    return this.rows.count >= this.fullAt;
  }

  /** `oldEndMs` is the key's end before this change, or `undefined` for a new key. */
  published(key: number, oldEndMs: number | undefined, nowMs: number): void {
    const { rows, columns } = this;
    if (!columns) return;
    if (oldEndMs === undefined) {
      rows.setTime(key, columns.lateAt, -Infinity);
    } else {
      const endMs = Math.min(oldEndMs, rows.getTime(key, columns.publishedAt) + this.copyLifeMs);
      const isDue = this.mayBeFull && nowMs >= rows.getTime(key, columns.lateAt) + SPARING_MS;
      if (isDue || endMs - nowMs < this.shortestLifeMs / 2) {
        rows.setTime(key, columns.lateAt, nowMs);
        rows.setTime(key, columns.lateEnd, isDue ? -Infinity : endMs);
      }
    }
    rows.setTime(key, columns.publishedAt, nowMs);
  }

  /** For a node that had been sent every change as of `sentMs`. */
  mayHaveGone(key: number, sentMs: number, nowMs: number): boolean {
    const { rows, columns, shortestLifeMs } = this;
    if (!columns) return false;
    if (this.mayBeFull && !this.hasWriteTo) return true;
    const caughtUpMs = Math.max(sentMs, this.allSentMs);
    if (nowMs - caughtUpMs >= shortestLifeMs / 2) return true;
    return (
      rows.getTime(key, columns.lateAt) >= caughtUpMs &&
      rows.getTime(key, columns.lateEnd) <= nowMs + Math.min(MAX_JITTER_MS, shortestLifeMs / 8)
    );
  }
}
