/**
 * The tombstones of one table. The protocol has no delete, so a node that was cut off would report a
 * cleared key back. A tombstone lasts until whatever a node held at the time has expired.
 *
 * Its version says what it beats. Its stamp says which nodes have yet to be sent it.
 */
import { Entry } from "../../protocol/entry.js";
import { Bitset } from "../../table/bitset.js";
import { ChangeLog } from "../../table/change-log.js";
import { KeyIndex, type KeySlice } from "../../table/key-index.js";
import { NONE, Rows, Scan } from "../../table/rows.js";
import { keyShapeOf, type Context, type TableIdentity } from "./context.js";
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
  /** A record without one stands for no clear of its own. It only has the nodes sent the key. */
  readonly versions = new Versions(this.rows);
  wipe: Wipe | undefined;
  private sweep = new Scan(this.rows);
  /** Of the records that have a version, and of all. */
  private lastRecordStamp = 0;
  private newestStamp = 0;
  /** Records of keys that no node is known to have had. */
  private readonly unseen = new Bitset();
  private readonly stamp = this.rows.addTime();
  private readonly end = this.rows.addTime();

  constructor(identity: TableIdentity, context: Context) {
    this.index = new KeyIndex(this.rows, keyShapeOf(identity), context.seed);
    this.versions.addColumn();
    this.rows.applyColumns();
  }

  get isEmpty(): boolean {
    return this.rows.count === 0 && !this.wipe;
  }

  add(key: KeySlice, stamp: number, endMs: number, version = 0): void {
    const { rows, index } = this;
    if (rows.count >= MAX_RECORDS) this.remove(this.nextInTurn());
    index.select(key);
    const known = index.find();
    const row = known || index.insert();
    this.unseen.delete(row);
    if (known !== NONE && stamp <= this.stampOf(row) && version <= this.versions.get(row)) return;
    rows.setTime(row, this.stamp, Math.max(stamp, this.stampOf(row)));
    rows.setTime(row, this.end, known === NONE ? endMs : Math.max(endMs, this.endOf(row)));
    if (version > this.versions.get(row)) this.versions.set(row, version);
    if (this.versions.get(row) > 0) this.lastRecordStamp = Math.max(this.lastRecordStamp, stamp);
    this.newestStamp = Math.max(this.newestStamp, stamp);
    this.changes.touch(row);
  }

  /** For a key whose first record was just added. */
  noteUnseen(key: KeySlice): void {
    this.unseen.add(this.find(key));
  }

  /** For a key that a node has reported. Returns whether it was unseen, so that no node has its zeros. */
  noteSeen(key: KeySlice): boolean {
    const row = this.find(key);
    const wasUnseen = this.unseen.has(row);
    this.unseen.delete(row);
    return wasUnseen;
  }

  mayBeHeld(row: number): boolean {
    return !this.unseen.has(row);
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

  /** The key's record, or `NONE`. */
  find(key: KeySlice): number {
    this.index.select(key);
    return this.index.find();
  }

  /** Of the last clear that took in the key, or 0. */
  versionOf(key: KeySlice): number {
    const row = this.find(key);
    return Math.max(row === NONE ? 0 : this.versions.get(row), this.wipe?.version ?? 0);
  }

  /** Whether any clear takes in the key. Those of format 1 may have no version. */
  covers(key: KeySlice): boolean {
    return this.wipe !== undefined || this.find(key) !== NONE;
  }

  /** Whether a node that has got to that stamp may have any clear to complete. */
  isOwedTo(clearedStamp: number): boolean {
    return Math.max(this.newestStamp, this.wipe?.stamp ?? 0) > clearedStamp;
  }

  /** Whether a node that has got to that stamp has yet to complete the key's record. */
  isOwed(key: KeySlice, clearedStamp: number, nowMs: number): boolean {
    const row = this.newestStamp > clearedStamp ? this.find(key) : NONE;
    return row !== NONE && this.stampOf(row) > clearedStamp && this.endOf(row) > nowMs;
  }

  /** Whether a row may be from before a clear, coming from a sidecar that has got to that stamp. */
  dropsRelayed(key: KeySlice, clearedStamp: number, nowMs: number): boolean {
    const { wipe } = this;
    if (wipe && wipe.stamp > clearedStamp && wipe.endMs > nowMs) return true;
    return this.isOwed(key, clearedStamp, nowMs) && this.versions.get(this.find(key)) > 0;
  }

  stampOf(row: number): number {
    return this.rows.getTime(row, this.stamp);
  }

  endOf(row: number): number {
    return this.rows.getTime(row, this.end);
  }

  /** Drops up to `limit` records that have ended, or that have no version and are complete. */
  prune(completedStamp: number, nowMs: number, limit: number): void {
    if (this.wipe && this.wipe.endMs <= nowMs) this.wipe = undefined;
    for (let left = Math.min(limit, this.rows.count); left > 0; left--) {
      const row = this.nextInTurn();
      const isDone = this.stampOf(row) <= completedStamp && this.versions.get(row) === 0;
      if (isDone || this.endOf(row) <= nowMs) this.remove(row);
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
