/**
 * Each key's highest fleet-wide rates and `conn_cur` since the last `turn`.
 *
 * Between reports a rate only falls, so its peaks are at the moments of reports. A key with one part
 * is read there and then. Any other waits, with the report's time, until its sums are next worked
 * out and its parts are in the cache anyway, or until a part is about to change again.
 */
import { Bitset } from "../../table/bitset.js";
import type { HashSeed } from "../../table/hash.js";
import { KeyIndex, type KeySlice } from "../../table/key-index.js";
import { NONE, Rows } from "../../table/rows.js";
import type { Cell } from "../values/layout.js";
import { mix } from "../values/marks.js";
import { rateOf } from "../values/projection.js";
import type { PeakSink, PeakWatcher } from "./context.js";
import type { Parts } from "./parts.js";

/**
 * Reading a key between two sends costs a look at each of its parts. So many are allowed, about a
 * twentieth of a core. Past that a key is read as often as its sums are sent.
 */
const LOOKS_PER_MS = 1000;
const MAX_LOOKS = 100 * LOOKS_PER_MS;

/** A report from just before a turn may arrive after it. */
const LATE_MS = 2000;

/** In a time word, beside the low bits of the time. Without it only connections are read. */
const HAS_TRAFFIC = 0x8000_0000;
const MAX_U32 = 0xffff_ffff;

interface Watched {
  /** Of the parts. */
  readonly cell: Cell;
  /** Of the keys. Valid for those that are active. */
  readonly column: number;
  readonly sink: PeakSink;
}

interface Summed {
  readonly rows: Rows;
  readonly index: KeyIndex;
  readonly parts: Parts;
}

/** The peaks of active keys that have ended, by a digest, so that one which returns counts once. */
class Departed {
  readonly rows = new Rows();
  readonly index: KeyIndex;
  readonly column: number;

  constructor(
    readonly width: number,
    seed: HashSeed,
  ) {
    this.index = new KeyIndex(this.rows, { maxBytes: 8, isText: false }, seed);
    this.column = this.rows.addWords(width);
    this.rows.applyColumns();
  }

  select({ keyBytes, keyLength }: KeySlice): KeyIndex {
    let [low, high] = [1, 2];
    for (let at = 0; at < keyLength; at++) {
      low = mix(low + 1, keyBytes[at]);
      high = mix(high + low, keyBytes[at]);
    }
    this.index.selectPair(low >>> 0, high >>> 0);
    return this.index;
  }
}

const slice: KeySlice = { keyBytes: new Uint8Array(0), keyStart: 0, keyLength: 0 };

export class Peaks {
  private readonly watched: Watched[] = [];
  private gaugeColumn = -1;
  private timeColumn = -1;
  /** Keys that have a peak. */
  private active = new Bitset();
  /** Keys that are yet to be read. */
  private readonly waiting = new Bitset();
  private waitingCount = 0;
  /** Keys that had connections when they were last read. */
  private readonly connected = new Bitset();
  private departed: Departed | undefined;
  /** No part's values are from after this. */
  private lastMs = -Infinity;
  private looks = MAX_LOOKS;

  constructor(
    private readonly table: Summed,
    private readonly watcher: PeakWatcher,
    private readonly seed: HashSeed,
  ) {}

  /** Takes in the cells that the parts' layout has gained. */
  extend(cells: readonly Cell[]): void {
    const { rows } = this.table;
    for (const cell of cells) {
      if (cell.kind !== "rate" && cell.kind !== "gauge") continue;
      const sink = this.watcher.sinkFor(this.table, cell);
      if (!sink) continue;
      if (this.timeColumn < 0) this.timeColumn = rows.addWords();
      if (cell.kind === "gauge") this.gaugeColumn = cell.column;
      this.watched.push({ cell, column: rows.addWords(), sink });
    }
    rows.applyColumns();
  }

  /** Whether an entry that was last touched then belongs to the present turn. */
  isRecent(touchedMs: number): boolean {
    return touchedMs >= this.watcher.sinceMs - LATE_MS;
  }

  /** Comes before a node's report replaces a part of the key. */
  willChange(key: number): void {
    if (this.looks > 0) this.settle(key, true);
  }

  /** Comes after. Only traffic makes a key's rates count, and not a state that is merely told. */
  changed(key: number, part: number, isTraffic: boolean, nowMs: number): void {
    const { rows, parts } = this.table;
    if (this.timeColumn < 0) return;
    if (nowMs > this.lastMs) {
      this.looks = Math.min(MAX_LOOKS, this.looks + (nowMs - this.lastMs) * LOOKS_PER_MS);
      this.lastMs = nowMs;
    }
    if (!this.waiting.has(key)) {
      const isIdle = this.gaugeColumn < 0 || parts.rows.get(part, this.gaugeColumn) === 0;
      if (!isTraffic && isIdle) return;
      if (parts.firstOf(key) === part && parts.after(part) === NONE) {
        this.read(key, isTraffic, this.lastMs);
        return;
      }
      this.waiting.add(key);
      this.waitingCount++;
    }
    if (isTraffic || rows.get(key, this.timeColumn) !== 0)
      rows.set(key, this.timeColumn, this.lastMs | HAS_TRAFFIC);
  }

  /** Reads the key if it waits. Comes before anything but a report changes its parts. */
  settle(key: number, isExtra = false): void {
    if (!this.waiting.has(key)) return;
    this.waiting.delete(key);
    this.waitingCount--;
    const word = this.table.rows.get(key, this.timeColumn);
    this.table.rows.set(key, this.timeColumn, 0);
    const ageMs = (this.lastMs - word) & ~HAS_TRAFFIC;
    const looks = this.read(key, word !== 0, this.lastMs - ageMs);
    if (isExtra) this.looks -= looks;
  }

  /** Reads up to `limit` waiting keys from the row `from` on. Returns where to go on, or -1. */
  settleFrom(from: number, limit: number): number {
    let key = this.waitingCount > 0 ? this.waiting.firstFrom(from) : -1;
    for (let left = limit; key >= 0 && left > 0; left--) {
      this.settle(key);
      key = this.waiting.firstFrom(key + 1);
    }
    return key;
  }

  /** Comes before the key's row is freed. */
  remove(key: number): void {
    const { watched, watcher } = this;
    this.settle(key);
    this.connected.delete(key);
    if (!this.active.has(key)) return;
    this.active.delete(key);
    for (const { sink } of watched) sink.leave(key);
    if (watcher.roomForEnded <= 0) return;
    watcher.roomForEnded--;
    const departed = (this.departed ??= new Departed(watched.length, this.seed));
    this.table.index.readKey(key, slice);
    const row = departed.select(slice).find() || departed.index.insert();
    for (let at = 0; at < departed.width; at++)
      departed.rows.set(row, departed.column + at, this.table.rows.get(key, watched[at].column));
  }

  /** Forgets all peaks. A connection that stays open is reported no more, so its key is read again. */
  turn(): void {
    this.active = new Bitset();
    this.departed = undefined;
    if (this.gaugeColumn >= 0) this.waitingCount = this.waiting.addAll(this.connected);
  }

  /** Returns how many looks at parts that took. */
  private read(key: number, hasTraffic: boolean, atMs: number): number {
    const { watched } = this;
    const { rows, parts } = this.table;
    const first = parts.firstOf(key);
    let looks = 0;
    for (let at = 0; at < watched.length; at++) {
      const { cell, column, sink } = watched[at];
      let value = 0;
      if (cell.kind === "gauge") {
        for (let part = first; part !== NONE; part = parts.after(part), looks++)
          value += parts.rows.get(part, cell.column);
        if (value > 0) this.connected.add(key);
        else this.connected.delete(key);
      } else if (hasTraffic) {
        let events = 0;
        let fading = 0;
        for (let part = first; part !== NONE; part = parts.after(part), looks++) {
          const { ageMs, curr, prev } = rateOf(parts.rows, part, cell, atMs);
          value += curr;
          events += curr + prev;
          fading += prev * (cell.periodMs - ageMs);
        }
        // As HAProxy reads it, which holds a lone event at 1.
        value = events === 1 ? 1 : value + Math.floor(fading / cell.periodMs);
      }
      if (value === 0) continue;
      if (!this.active.has(key)) this.activate(key);
      const peak = rows.get(key, column);
      if (value > MAX_U32) value = MAX_U32;
      if (value <= peak) continue;
      rows.set(key, column, value);
      sink.rise(key, peak, value);
    }
    return looks;
  }

  private activate(key: number): void {
    const { watched, departed } = this;
    const { rows, index } = this.table;
    this.active.add(key);
    for (let at = 0; at < watched.length; at++) rows.set(key, watched[at].column, 0);
    if (!departed) return;
    index.readKey(key, slice);
    const row = departed.select(slice).find();
    for (let at = 0; row !== NONE && at < departed.width; at++)
      rows.set(key, watched[at].column, departed.rows.get(row, departed.column + at));
  }
}
