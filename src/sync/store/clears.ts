/**
 * The keys that an operator has cleared from one table, until every node has cleared them too.
 * The protocol has no delete, and a node that is cut off or reloading would report them back.
 *
 * Each record has a stamp, and each node a mark for the last stamp that it has completed.
 */
import { Entry } from "../../protocol/entry.js";
import { ChangeLog } from "../../table/change-log.js";
import { KeyIndex, type KeySlice } from "../../table/key-index.js";
import { NONE, Rows, Scan } from "../../table/rows.js";
import { keyShapeOf, type Context, type TableIdentity } from "./context.js";
import type { FleetNode } from "../fleet/fleet.js";
import { Versions } from "./versions.js";

/** The clearing of a whole table. */
export interface Wipe {
  readonly stamp: number;
  readonly endMs: number;
  readonly version: number;
}

/** Past this some record goes, and a node that has yet to clear it may bring the key back. */
const MAX_RECORDS = 16_000_000;

export class Clears {
  readonly rows = new Rows();
  readonly index: KeyIndex;
  readonly changes = new ChangeLog(this.rows);
  /** Only a clear that other sidecars are to carry out too has a version. */
  readonly versions: Versions;
  wipe: Wipe | undefined;
  private sweep = new Scan(this.rows);
  private lastRecordStamp = 0;
  private readonly stamp = this.rows.addTime();
  private readonly end = this.rows.addTime();

  constructor(identity: TableIdentity, context: Context) {
    this.index = new KeyIndex(this.rows, keyShapeOf(identity), context.seed);
    this.versions = new Versions(this.rows, context);
    this.rows.applyColumns();
  }

  get isEmpty(): boolean {
    return this.rows.count === 0 && !this.wipe;
  }

  add(key: KeySlice, stamp: number, endMs: number, version = 0): void {
    const { rows, index } = this;
    if (rows.count >= MAX_RECORDS) this.remove(this.nextInTurn());
    index.select(key);
    const row = index.find() || index.insert();
    if (stamp <= this.stampOf(row)) return;
    rows.setTime(row, this.stamp, stamp);
    rows.setTime(row, this.end, endMs);
    if (version > 0) this.versions.set(row, version);
    if (this.versions.get(row) > 0) this.lastRecordStamp = Math.max(this.lastRecordStamp, stamp);
    this.changes.touch(row);
  }

  /** Takes on the records of a table that has become part of this one. */
  absorb(other: Clears): void {
    if (other.wipe && other.wipe.stamp > (this.wipe?.stamp ?? 0)) this.wipe = other.wipe;
    const key = new Entry();
    while (other.rows.count > 0) {
      const row = other.nextInTurn();
      other.index.readKey(row, key);
      this.add(key, other.stampOf(row), other.endOf(row), other.versions.get(row));
      other.remove(row);
    }
  }

  /** Of the clears that have a version. */
  get lastStamp(): number {
    return Math.max(this.lastRecordStamp, this.wipe?.stamp ?? 0);
  }

  /** Of the key's clear, or 0. */
  versionOf(key: KeySlice): number {
    this.index.select(key);
    const row = this.index.find();
    return row === NONE ? 0 : this.versions.get(row);
  }

  /** Whether a row may be from before a clear, coming from a sidecar that has got to that stamp. */
  dropsRelayed(key: KeySlice, clearedStamp: number, nowMs: number): boolean {
    const { wipe } = this;
    if (wipe && wipe.version > 0 && wipe.stamp > clearedStamp && wipe.endMs > nowMs) return true;
    if (this.lastRecordStamp <= clearedStamp || this.versionOf(key) === 0) return false;
    const row = this.index.find();
    return this.stampOf(row) > clearedStamp && this.endOf(row) > nowMs;
  }

  stampOf(row: number): number {
    return this.rows.getTime(row, this.stamp);
  }

  endOf(row: number): number {
    return this.rows.getTime(row, this.end);
  }

  /**
   * Whether the node's report is from before a clear. A key that is not live, and that we did not
   * know when the table was wiped, is one more for that node to clear.
   */
  drops(key: KeySlice, node: FleetNode, isLive: boolean, nowMs: number): boolean {
    const { wipe } = this;
    if (wipe && wipe.stamp > node.clearedStamp && wipe.endMs > nowMs) {
      if (!isLive) this.add(key, wipe.stamp, wipe.endMs);
      return true;
    }
    this.index.select(key);
    const row = this.index.find();
    return row !== NONE && this.stampOf(row) > node.clearedStamp && this.endOf(row) > nowMs;
  }

  /**
   * Drops up to `limit` records that have ended, or that every node has completed. One with a version
   * stays to its end, for a sidecar that returns with the key.
   */
  prune(completedStamp: number, nowMs: number, limit: number): void {
    const { wipe } = this;
    const isOver = (stamp: number, endMs: number, version: number): boolean =>
      endMs <= nowMs || (stamp <= completedStamp && version === 0);
    if (wipe && isOver(wipe.stamp, wipe.endMs, wipe.version)) this.wipe = undefined;
    for (let left = Math.min(limit, this.rows.count); left > 0; left--) {
      const row = this.nextInTurn();
      if (isOver(this.stampOf(row), this.endOf(row), this.versions.get(row))) this.remove(row);
    }
  }

  /** Goes round the records, of which there must be some. */
  private nextInTurn(): number {
    return this.sweep.next() || (this.sweep = new Scan(this.rows)).next();
  }

  private remove(row: number): void {
    this.changes.remove(row);
    this.index.remove(row);
  }
}
