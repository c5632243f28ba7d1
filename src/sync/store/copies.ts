/**
 * Tracks when the nodes' copies of a key may have expired. An update without tags would make such a
 * copy anew with its tags empty, so they have to be sent along.
 */
import type { Rows } from "../../table/rows.js";
import { FOREVER_MS, lifeOf } from "../values/lifetime.js";

/** How much slower than the one before it an update may travel. */
const MAX_JITTER_MS = 250;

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

  /** `oldEndMs` is the key's end before this change, or `undefined` for a new key. */
  published(key: number, oldEndMs: number | undefined, nowMs: number): void {
    const { rows, columns } = this;
    if (!columns) return;
    if (oldEndMs === undefined) {
      rows.setTime(key, columns.lateAt, -Infinity);
    } else {
      const endMs = Math.min(oldEndMs, rows.getTime(key, columns.publishedAt) + this.copyLifeMs);
      if (endMs - nowMs < this.shortestLifeMs / 2) {
        rows.setTime(key, columns.lateAt, nowMs);
        rows.setTime(key, columns.lateEnd, endMs);
      }
    }
    rows.setTime(key, columns.publishedAt, nowMs);
  }

  /** For a node that had been sent every change as of `sentMs`. */
  mayHaveExpired(key: number, sentMs: number, nowMs: number): boolean {
    const { rows, columns, shortestLifeMs } = this;
    if (!columns) return false;
    const caughtUpMs = Math.max(sentMs, this.allSentMs);
    if (nowMs - caughtUpMs >= shortestLifeMs / 2) return true;
    return (
      rows.getTime(key, columns.lateAt) >= caughtUpMs &&
      rows.getTime(key, columns.lateEnd) <= nowMs + Math.min(MAX_JITTER_MS, shortestLifeMs / 8)
    );
  }
}
