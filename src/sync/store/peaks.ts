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
import { NONE, Rows, RUN_ROWS } from "../../table/rows.js";
import type { Cell } from "../values/layout.js";
import { mix } from "../values/marks.js";
import { rateOf } from "../values/projection.js";
import type { PeakSink, PeakWatcher } from "./context.js";
import type { Parts } from "./parts.js";

/**
 * Reading a key between two sends costs a look at each of its parts, and so many are allowed per
 * millisecond. Past that it is read as often as it is sent. A rate fades little meanwhile, whereas
 * connections can be gone at once.
 */
const RATE_LOOKS = 40;
const GAUGE_LOOKS = 500;
/** What is not used is saved up for so long. */
const SAVED_MS = 200;

/** A report from just before a turn may arrive after it. */
const LATE_MS = 2000;

/** In a time word, beside the low bits of the time. The word is 0 if no rate is to be read. */
const HAS_TRAFFIC = 0x8000_0000;
const MAX_U32 = 0xffff_ffff;

/** A key has a sink's level in place of each peak, three to a word. */
const LEVEL_BITS = 10;
const LEVELS_PER_WORD = 3;
const LEVEL_MASK = (1 << LEVEL_BITS) - 1;

interface Watched {
  /** Of the parts. */
  readonly cell: Cell;
  /** Where a key has its level, which is valid while it is active. */
  readonly column: number;
  readonly shift: number;
  readonly sink: PeakSink;
}

interface Summed {
  readonly rows: Rows;
  readonly index: KeyIndex;
  readonly parts: Parts;
}

/** The levels of active keys that have ended, by a digest, so that one which returns counts once. */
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

const batch = new Int32Array(RUN_ROWS);
/** The connections of a run of parts, before and after their reports. */
const before = new Int32Array(RUN_ROWS);
const after = new Int32Array(RUN_ROWS);

export class Peaks {
  private readonly watched: Watched[] = [];
  private readonly rates: Watched[] = [];
  private gauge: Watched | undefined;
  private readonly levelColumns: number[] = [];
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
  private rateLooks = 0;
  private gaugeLooks = 0;
  /** Of the one part that is being replaced. */
  private connectionsBefore = 0;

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
      const shift = (this.watched.length % LEVELS_PER_WORD) * LEVEL_BITS;
      if (shift === 0) this.levelColumns.push(rows.addWords());
      const own = { cell, column: this.levelColumns[this.levelColumns.length - 1], shift, sink };
      this.watched.push(own);
      if (cell.kind === "gauge") this.gauge = own;
      else this.rates.push(own);
    }
    rows.applyColumns();
  }

  /** Whether an entry that was last touched then belongs to the present turn. */
  isRecent(touchedMs: number): boolean {
    return touchedMs >= this.watcher.sinceMs - LATE_MS;
  }

  /** Comes before a node's report replaces the part. */
  willChange(key: number, part: number, nowMs: number): void {
    this.advance(nowMs);
    this.connectionsBefore = this.connectionsOf(part);
    this.readEarly(key);
  }

  /** Comes after. Only traffic makes a key's rates count, and not a state that is merely told. */
  changed(key: number, part: number, isTraffic: boolean, nowMs: number): void {
    if (this.timeColumn < 0) return;
    this.advance(nowMs);
    const connections = this.connectionsOf(part);
    const closed = this.connectionsBefore - connections;
    this.connectionsBefore = 0;
    if (!isTraffic && connections === 0 && !this.waiting.has(key)) return;
    if (!this.waits(key, part, closed, isTraffic)) return;
    const { rows } = this.table;
    if (isTraffic || rows.get(key, this.timeColumn) !== 0)
      rows.set(key, this.timeColumn, this.lastMs | HAS_TRAFFIC);
  }

  /** As `willChange`, for a run of traffic in which no key comes twice. */
  willChangeAll(
    keys: Int32Array,
    parts: Int32Array,
    from: number,
    to: number,
    nowMs: number,
  ): void {
    this.advance(nowMs);
    this.gatherConnections(parts, from, to, before);
    for (let i = from; i < to && this.rateLooks > 0; i++) this.readEarly(keys[i]);
  }

  changedAll(keys: Int32Array, parts: Int32Array, from: number, to: number): void {
    if (this.timeColumn < 0) return;
    this.gatherConnections(parts, from, to, after);
    let count = 0;
    for (let i = from; i < to; i++)
      if (this.waits(keys[i], parts[i], before[i] - after[i], true)) batch[count++] = keys[i];
    this.table.rows.fill(this.timeColumn, batch, 0, count, this.lastMs | HAS_TRAFFIC);
  }

  /** Reads the key if it waits. Comes before anything but a report changes its parts. */
  settle(key: number): void {
    if (!this.waiting.has(key)) return;
    this.waiting.delete(key);
    this.waitingCount--;
    this.readGauge(key, 0);
    this.readNotedRates(key);
  }

  /** Reads a few waiting keys, from the row `from` on. Returns where to go on, or -1. */
  settleFrom(from: number): number {
    let next = this.waitingCount > 0 ? this.waiting.firstFrom(from) : -1;
    let count = 0;
    for (; next >= 0 && count < batch.length; next = this.waiting.firstFrom(next + 1))
      batch[count++] = next;
    this.table.parts.warmAll(batch, count);
    for (let at = 0; at < count; at++) this.settle(batch[at]);
    return next;
  }

  /** Comes before the key's row is freed. */
  remove(key: number): void {
    const { watched, levelColumns, watcher } = this;
    this.settle(key);
    this.connected.delete(key);
    if (!this.active.has(key)) return;
    this.active.delete(key);
    for (const { sink } of watched) sink.leave(key);
    if (watcher.roomForEnded <= 0) return;
    watcher.roomForEnded--;
    const departed = (this.departed ??= new Departed(levelColumns.length, this.seed));
    this.table.index.readKey(key, slice);
    const row = departed.select(slice).find() || departed.index.insert();
    for (let at = 0; at < departed.width; at++)
      departed.rows.set(row, departed.column + at, this.table.rows.get(key, levelColumns[at]));
  }

  /** Forgets all peaks. A connection that stays open is reported no more, so its key is read again. */
  turn(): void {
    this.active = new Bitset();
    this.departed = undefined;
    if (this.gauge) this.waitingCount = this.waiting.unite(this.connected);
  }

  private connectionsOf(part: number): number {
    return this.gauge ? this.table.parts.rows.get(part, this.gauge.cell.column) : 0;
  }

  private gatherConnections(parts: Int32Array, from: number, to: number, into: Int32Array): void {
    if (this.gauge) this.table.parts.rows.gather(this.gauge.cell.column, parts, from, to, into);
    else into.fill(0, from, to);
  }

  private readEarly(key: number): void {
    if (this.rateLooks > 0 && this.waiting.has(key)) this.rateLooks -= this.readNotedRates(key);
  }

  /** For a part that has changed, and `closed` so many connections. Returns whether its key waits. */
  private waits(key: number, part: number, closed: number, isTraffic: boolean): boolean {
    const { parts } = this.table;
    if (this.waiting.has(key)) {
      if (closed > 0 && this.gaugeLooks > 0) this.gaugeLooks -= this.readGauge(key, closed);
    } else if (parts.after(part) === NONE && parts.firstOf(key) === part) {
      this.readGauge(key, 0);
      if (isTraffic) this.readRates(key, this.lastMs);
      return false;
    } else {
      this.waiting.add(key);
      this.waitingCount++;
    }
    return true;
  }

  private advance(nowMs: number): void {
    if (nowMs <= this.lastMs) return;
    const spanMs = nowMs - this.lastMs;
    this.rateLooks = Math.min(SAVED_MS * RATE_LOOKS, this.rateLooks + spanMs * RATE_LOOKS);
    this.gaugeLooks = Math.min(SAVED_MS * GAUGE_LOOKS, this.gaugeLooks + spanMs * GAUGE_LOOKS);
    this.lastMs = nowMs;
  }

  /** As they were before so many were `closed`. Like the next two, returns how many looks it took. */
  private readGauge(key: number, closed: number): number {
    const { gauge } = this;
    const { parts } = this.table;
    if (!gauge) return 0;
    let looks = 0;
    let value = closed;
    for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part), looks++)
      value += parts.rows.get(part, gauge.cell.column);
    if (value === 0) this.connected.delete(key);
    else {
      this.connected.add(key);
      this.offer(key, gauge, value);
    }
    return looks;
  }

  /** As they were at the key's last report, if that was traffic. */
  private readNotedRates(key: number): number {
    const { rows } = this.table;
    const word = rows.get(key, this.timeColumn);
    if (word === 0) return 0;
    rows.set(key, this.timeColumn, 0);
    return this.readRates(key, this.lastMs - ((this.lastMs - word) & ~HAS_TRAFFIC));
  }

  private readRates(key: number, atMs: number): number {
    const { rates } = this;
    const { parts } = this.table;
    let looks = 0;
    for (let at = 0; at < rates.length; at++) {
      const { cell } = rates[at];
      let current = 0;
      let events = 0;
      let fading = 0;
      for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part), looks++) {
        const { ageMs, curr, prev } = rateOf(parts.rows, part, cell, atMs);
        current += curr;
        events += curr + prev;
        fading += prev * (cell.periodMs - ageMs);
      }
      // As HAProxy reads it, which holds a lone event at 1.
      const value = events === 1 ? 1 : current + Math.floor(fading / cell.periodMs);
      if (value > 0) this.offer(key, rates[at], value);
    }
    return looks;
  }

  private offer(key: number, { column, shift, sink }: Watched, value: number): void {
    const { rows } = this.table;
    if (!this.active.has(key)) this.activate(key);
    const word = rows.get(key, column);
    const held = (word >>> shift) & LEVEL_MASK;
    const level = sink.offer(key, held, Math.min(value, MAX_U32));
    if (level !== held) rows.set(key, column, word + ((level - held) << shift));
  }

  private activate(key: number): void {
    const { levelColumns, departed } = this;
    const { rows, index } = this.table;
    this.active.add(key);
    for (let at = 0; at < levelColumns.length; at++) rows.set(key, levelColumns[at], 0);
    if (!departed) return;
    index.readKey(key, slice);
    const row = departed.select(slice).find();
    for (let at = 0; row !== NONE && at < departed.width; at++)
      rows.set(key, levelColumns[at], departed.rows.get(row, departed.column + at));
  }
}
