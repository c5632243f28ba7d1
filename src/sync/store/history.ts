/**
 * What a table's keys were set to before, for as long as some node may still hold that. Such a node
 * sends the old value with every request that it counts, which must not pass for a change.
 *
 * A record is found by a 64-bit digest of the key and the value, so it outlasts the key's row.
 */
import { ChangeLog } from "../../table/change-log.js";
import type { HashSeed } from "../../table/hash.js";
import { KeyIndex, type KeySlice } from "../../table/key-index.js";
import { NONE, Rows, Scan } from "../../table/rows.js";
import { mix } from "../values/marks.js";

/** Past this some record goes, and a node that is behind may bring that value back. */
const MAX_RECORDS = 4_000_000;

export interface Past {
  /** When the value was set. */
  readonly version: number;
  /** When it was replaced. */
  readonly stamp: number;
  /** The ID of a node that replaced it itself, and so does not hold it; or 0. */
  readonly except: number;
}

export class History {
  readonly rows = new Rows();
  readonly changes = new ChangeLog(this.rows);
  /** No record has a later one. */
  lastStamp = 0;
  private readonly index: KeyIndex;
  private readonly except = this.rows.addWords();
  private readonly version = this.rows.addTime();
  private readonly stamp = this.rows.addTime();
  private sweep = new Scan(this.rows);
  private readonly found = { version: 0, stamp: 0, except: 0 };

  constructor(seed: HashSeed) {
    this.index = new KeyIndex(this.rows, { maxBytes: 8, isText: false }, seed);
    this.rows.applyColumns();
  }

  /** Chooses the record that `find` and `add` are about. Digests are stored: never change this. */
  select({ keyBytes, keyStart, keyLength }: KeySlice, subject: number, mark: number): this {
    let low = mix(mix(1, subject), mark);
    let high = mix(mix(2, mark), subject);
    for (let at = keyStart; at < keyStart + keyLength; at++) {
      low = mix(low + 1, keyBytes[at]);
      high = mix(high + low, keyBytes[at]);
    }
    return this.selectDigest(low >>> 0, high >>> 0);
  }

  selectDigest(low: number, high: number): this {
    this.index.selectPair(low, high);
    return this;
  }

  digestOf(row: number, half: 0 | 1): number {
    return this.index.pairMember(row, half);
  }

  /** The result lasts until the next call. */
  find(): Past | undefined {
    const row = this.index.find();
    return row === NONE ? undefined : this.read(row);
  }

  read(row: number): Past {
    const { rows, found } = this;
    found.version = rows.getTime(row, this.version);
    found.stamp = rows.getTime(row, this.stamp);
    found.except = rows.get(row, this.except);
    return found;
  }

  /** A value that has come and gone twice counts from the first time to the last. */
  add(past: Past): void {
    const { version, stamp } = this.find() ?? past;
    this.put({
      ...past,
      version: Math.min(version, past.version),
      stamp: Math.max(stamp, past.stamp),
    });
  }

  put({ version, stamp, except }: Past): void {
    const { rows, index } = this;
    if (rows.count >= MAX_RECORDS) this.remove(this.nextInTurn());
    const row = index.find() || index.insert();
    rows.setTime(row, this.version, version);
    rows.setTime(row, this.stamp, stamp);
    rows.set(row, this.except, except);
    this.lastStamp = Math.max(this.lastStamp, stamp);
    this.changes.touch(row);
  }

  /** Looks at up to `limit` records. */
  prune(isNeeded: (past: Past) => boolean, limit: number): void {
    for (let left = Math.min(limit, this.rows.count); left > 0; left--) {
      const row = this.nextInTurn();
      if (!isNeeded(this.read(row))) this.remove(row);
    }
  }

  private nextInTurn(): number {
    return this.sweep.next() || (this.sweep = new Scan(this.rows)).next();
  }

  private remove(row: number): void {
    this.changes.remove(row);
    this.index.remove(row);
  }
}
