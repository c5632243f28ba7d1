/** Moves values between an update, laid out by one definition, and a row, laid out by its table. */
import type { DataType } from "../../protocol/data-types.js";
import type { Field } from "../../protocol/definition.js";
import { WORDS_PER_VALUE, type Entry } from "../../protocol/entry.js";
import { MAX_RUN_WORDS, type Updates } from "../../protocol/updates.js";
import { RUN_ROWS, type Rows } from "../../table/rows.js";
import type { Cell } from "./layout.js";
import { ageFromWire, Rate, RateSum } from "./rate.js";
import { NO_NAME, type ServerNames } from "./server-names.js";

/** A cell and its place in `Entry.values`. */
export interface Slot extends Cell {
  readonly word: number;
}

/** Returns the cell for an element of a field, or `undefined` to pass over it. */
export type CellFinder = (type: DataType, element: number, periodMs: number) => Cell | undefined;

export function slotsOf(fields: readonly Field[], cellOf: CellFinder): Slot[] {
  const slots: Slot[] = [];
  let word = 0;
  for (const field of fields) {
    for (let index = 0; index < field.length; index++) {
      const cell = cellOf(field.type, index, field.periodMs);
      if (cell) {
        const { type, kind, element, periodMs, column, startColumn } = cell;
        slots.push({ type, kind, element, periodMs, column, startColumn, word });
      }
      word += WORDS_PER_VALUE[field.type.kind];
    }
  }
  return slots;
}

const stored = new Rate();
const reported = new Rate();
const both = new RateSum();
const starts = new Float64Array(RUN_ROWS);

const MAX_U32 = 0xffff_ffff;

/** The row's rate as of now, in a holder that the next call reuses. */
export function rateOf(rows: Rows, row: number, cell: Cell, nowMs: number): Rate {
  const page = rows.pageOf(row);
  const start = rows.startOf(row);
  const ageMs = nowMs - rows.timesOf(row)[(start + cell.startColumn) >> 1];
  const at = (start + cell.column) | 0;
  return stored.set(ageMs, page[at], page[(at + 1) | 0], cell.periodMs);
}

function rateIn({ values }: Entry, { word, periodMs }: Slot): Rate {
  return reported.set(ageFromWire(values[word]), values[word + 1], values[word + 2], periodMs);
}

/** Pairs of a place in `Entry.values` and a column, for the words that are copied as they are. */
function copiesOf(slots: readonly Slot[]): Int32Array {
  const pairs = slots.flatMap(({ kind, word, column }) => {
    if (kind === "rate") return [word + 1, column, word + 2, column + 1];
    if (kind === "counter64") return [word, column, word + 1, column + 1];
    return kind === "serverKey" ? [] : [word, column];
  });
  return Int32Array.from(pairs);
}

const NO_SLOTS: readonly Slot[] = [];

export class Projection {
  private copies: Int32Array | undefined;
  /** Those that take more than a copy. */
  private others = NO_SLOTS;

  constructor(
    private readonly rows: Rows,
    readonly slots: readonly Slot[],
    private readonly names: ServerNames,
  ) {}

  store(entry: Entry, row: number, nowMs: number): void {
    const copies = this.copies ?? this.prepare();
    const { rows, others } = this;
    const { values } = entry;
    const page = rows.pageOf(row);
    const start = rows.startOf(row);
    for (let i = 0; i < copies.length; i += 2)
      page[(start + copies[i + 1]) | 0] = values[copies[i]];
    for (let i = 0; i < others.length; i++) {
      const { kind, column, word, startColumn } = others[i];
      if (kind === "rate")
        rows.timesOf(row)[(start + startColumn) >>> 1] = nowMs - ageFromWire(values[word]);
      else if (entry.serverKey !== undefined)
        page[start + column] = this.names.numberOf(entry.serverKey);
    }
  }

  storeAll(
    entries: readonly Entry[],
    run: Int32Array,
    from: number,
    to: number,
    nowMs: number,
  ): void {
    for (let i = from; i < to; i++) this.store(entries[i], run[i], nowMs);
  }

  /** Not before the first use, since most of a large fleet's projections have none. */
  private prepare(): Int32Array {
    this.others = this.slots.filter(({ kind }) => kind === "rate" || kind === "serverKey");
    return (this.copies = copiesOf(this.slots));
  }

  load(row: number, entry: Entry, nowMs: number): void {
    const { rows, slots } = this;
    const page = rows.pageOf(row);
    const start = rows.startOf(row);
    for (let i = 0; i < slots.length; i++) {
      const slot = slots[i];
      if (slot.kind === "counter") entry.values[slot.word] = page[start + slot.column];
      else this.loadSlot(row, slot, entry, nowMs);
    }
  }

  /** As `load`, for a run of rows that have no `server_key`. */
  loadAll(run: Int32Array, { count, values }: Updates, nowMs: number): void {
    const copies = this.copies ?? this.prepare();
    const { rows } = this;
    for (let i = 0; i < count; i++) {
      const page = rows.pageOf(run[i]);
      const start = rows.startOf(run[i]);
      for (let at = 0; at < copies.length; at += 2)
        values[(i * MAX_RUN_WORDS + copies[at]) | 0] = page[(start + copies[at + 1]) | 0];
    }
    for (const { word, startColumn, periodMs } of this.others) {
      rows.gatherTimes(startColumn, run, 0, count, starts);
      for (let i = 0, at = word; i < count; i++, at += MAX_RUN_WORDS) {
        stored.set(nowMs - starts[i], values[at + 1], values[at + 2], periodMs);
        values[at] = stored.ageMs;
        values[at + 1] = stored.curr;
        values[at + 2] = stored.prev;
      }
    }
  }

  /** Whether storing the entry would change nothing. */
  equals(entry: Entry, row: number, nowMs: number): boolean {
    const { rows } = this;
    for (const slot of this.slots) {
      const value = rows.get(row, slot.column);
      if (slot.kind === "rate") {
        const { curr, prev } = rateOf(rows, row, slot, nowMs);
        const rate = rateIn(entry, slot);
        if (curr !== rate.curr || prev !== rate.prev) return false;
      } else if (slot.kind === "serverKey") {
        if (entry.serverKey !== undefined && this.names.numberOf(entry.serverKey) !== value)
          return false;
      } else if (value !== entry.values[slot.word]) {
        return false;
      } else if (slot.kind === "counter64") {
        if (rows.get(row, slot.column + 1) !== entry.values[slot.word + 1]) return false;
      }
    }
    return true;
  }

  /** Whether a rate with the same counts began at another time, by more than a link's delay explains. */
  hasShiftedRate(entry: Entry, row: number, nowMs: number): boolean {
    for (const slot of this.slots) {
      if (slot.kind !== "rate") continue;
      const { ageMs, curr, prev } = rateOf(this.rows, row, slot, nowMs);
      const shift = Math.abs(ageMs - rateIn(entry, slot).ageMs) / slot.periodMs;
      if (shift > 0.02 && shift * (curr + prev) > 1) return true;
    }
    return false;
  }

  hasConnections(entry: Entry): boolean {
    return this.slots.some(({ kind, word }) => kind === "gauge" && entry.values[word] > 0);
  }

  /** Whether the entry has a lower count than the row, or lacks a tag. */
  hasLess(entry: Entry, row: number, nowMs: number): boolean {
    for (const slot of this.slots) {
      if (this.isLess(entry, row, slot, nowMs)) return true;
    }
    return false;
  }

  /**
   * Raises the entry to the row wherever it has a lower count or an empty tag, and returns whether
   * there was any.
   */
  keepLarger(entry: Entry, row: number, nowMs: number): boolean {
    let hasKept = false;
    for (const slot of this.slots) {
      if (!this.isLess(entry, row, slot, nowMs)) continue;
      this.loadSlot(row, slot, entry, nowMs);
      hasKept = true;
    }
    return hasKept;
  }

  /** Adds the row's counts to the entry's, and returns whether it had any. */
  add(entry: Entry, row: number, nowMs: number): boolean {
    const { rows } = this;
    const { values } = entry;
    let hasAdded = false;
    for (const slot of this.slots) {
      const { kind, column, word, periodMs } = slot;
      if (kind === "rate") {
        both.reset();
        both.add(rateOf(rows, row, slot, nowMs), periodMs);
        both.add(rateIn(entry, slot), periodMs);
        hasAdded ||= stored.curr + stored.prev > 0;
        const { ageMs, curr, prev } = both.total(reported);
        values.set([ageMs, curr, prev], word);
      } else if (kind === "counter" || kind === "counter64") {
        const high = kind === "counter64" ? rows.get(row, column + 1) : 0;
        const low = values[word] + rows.get(row, column);
        hasAdded ||= low > values[word] || high > 0;
        const carried = kind === "counter" ? Infinity : values[word + 1] + high + +(low > MAX_U32);
        values[word] = carried > MAX_U32 ? Math.min(low, MAX_U32) : low;
        if (kind === "counter64") values[word + 1] = Math.min(carried, MAX_U32);
      }
    }
    return hasAdded;
  }

  /** Whether no more than one request can have been counted in the entry. */
  looksNew({ values }: Entry): boolean {
    return this.slots.every(({ kind, type, word }) => {
      if (kind === "counter") return values[word] <= 1;
      return (
        kind !== "rate" ||
        type.name.startsWith("bytes_") ||
        values[word + 1] + values[word + 2] <= 1
      );
    });
  }

  /** Whether the entry is as HAProxy makes a new one. A rate that was never used has any age. */
  isBlank({ values, serverKey }: Entry): boolean {
    return this.slots.every(({ kind, word }) => {
      if (kind === "serverKey") return !serverKey;
      if (kind === "rate") return values[word + 1] + values[word + 2] === 0;
      return values[word] === 0 && (kind !== "counter64" || values[word + 1] === 0);
    });
  }

  private isLess(entry: Entry, row: number, slot: Slot, nowMs: number): boolean {
    const value = this.rows.get(row, slot.column);
    const { values } = entry;
    switch (slot.kind) {
      case "counter":
        return values[slot.word] < value;
      case "counter64": {
        const high = this.rows.get(row, slot.column + 1);
        const { word } = slot;
        return values[word + 1] === high ? values[word] < value : values[word + 1] < high;
      }
      case "rate": {
        const level = rateIn(entry, slot).level(slot.periodMs);
        return rateOf(this.rows, row, slot, nowMs).isAbove(level, slot.periodMs);
      }
      case "tag":
      case "serverId":
        return values[slot.word] === 0 && value !== 0;
      case "serverKey":
        return entry.serverKey === "" && value !== NO_NAME;
      case "gauge":
        return false;
    }
  }

  private loadSlot(row: number, slot: Slot, entry: Entry, nowMs: number): void {
    const { rows } = this;
    const { kind, column, word } = slot;
    const { values } = entry;
    if (kind === "rate") {
      const rate = rateOf(rows, row, slot, nowMs);
      values[word] = rate.ageMs;
      values[word + 1] = rate.curr;
      values[word + 2] = rate.prev;
    } else if (kind === "serverKey") {
      const name = rows.get(row, column);
      entry.serverKey = name === NO_NAME ? undefined : this.names.nameOf(name);
    } else {
      values[word] = rows.get(row, column);
      if (kind === "counter64") values[word + 1] = rows.get(row, column + 1);
    }
  }
}
