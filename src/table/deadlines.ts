/**
 * Rows by deadline, in a four-way heap. Putting a deadline off, which nearly every update does,
 * writes only the row: the heap keeps the old time and catches up when the row reaches its top.
 */
import { NONE, RUN_ROWS, type Rows } from "./rows.js";

/** Several heaps may share these columns if no row is in two of them. */
export interface DeadlineColumns {
  readonly deadline: number;
  /** The row's place in the heap plus one; 0 when it is in none. */
  readonly place: number;
}

export function addDeadlineColumns(rows: Rows): DeadlineColumns {
  return { deadline: rows.addTime(), place: rows.addWords() };
}

const WAYS = 4;
const FIRST_SIZE = 16;
/** Bounds the catching up that one eviction may cause. */
const MAX_NEAREST_STEPS = 256;

const deadlines = new Float64Array(RUN_ROWS);

export class Deadlines {
  size = 0;
  private times = new Float64Array(0);
  private members = new Int32Array(0);
  private readonly deadline: number;
  private readonly place: number;

  constructor(
    private readonly rows: Rows,
    columns: DeadlineColumns,
  ) {
    this.deadline = columns.deadline;
    this.place = columns.place;
  }

  /** No deadline is earlier than this. */
  get nextMs(): number {
    return this.size > 0 ? this.times[0] : Infinity;
  }

  get(row: number): number {
    return this.rows.getTime(row, this.deadline);
  }

  set(row: number, deadlineMs: number): void {
    const place = this.rows.get(row, this.place);
    const isEarlier = deadlineMs < this.get(row);
    this.rows.setTime(row, this.deadline, deadlineMs);
    if (place === 0) {
      if (this.size === this.times.length) this.resize();
      this.rise(this.size++, row, deadlineMs);
    } else if (isEarlier && deadlineMs < this.times[place - 1]) {
      this.rise(place - 1, row, deadlineMs);
    }
  }

  gather(run: Int32Array, count: number, into: Float64Array): void {
    this.rows.gatherTimes(this.deadline, run, 0, count, into);
  }

  /** The first row of a run that is due, or that `deadlineMs` would bring forward; otherwise `to`. */
  firstFixed(run: Int32Array, from: number, to: number, deadlineMs: number, nowMs: number): number {
    this.rows.gatherTimes(this.deadline, run, from, to, deadlines);
    for (let i = from; i < to; i++)
      if (run[i] !== NONE && (deadlines[i] <= nowMs || deadlines[i] > deadlineMs)) return i;
    return to;
  }

  /** As `set`, for a run of members that it brings none forward. */
  putOff(run: Int32Array, from: number, to: number, deadlineMs: number): void {
    for (let i = from; i < to; i++) deadlines[i] = deadlineMs;
    this.rows.scatterTimes(this.deadline, run, from, to, deadlines);
  }

  /** Must be called before a row is freed. */
  remove(row: number): void {
    const at = this.rows.get(row, this.place) - 1;
    if (at < 0) return;
    this.rows.set(row, this.place, 0);
    const timeMs = this.times[--this.size];
    if (at < this.size && timeMs < this.times[at]) this.rise(at, this.members[this.size], timeMs);
    else if (at < this.size) this.sink(at, this.members[this.size], timeMs);
    if (this.times.length > Math.max(FIRST_SIZE, 16 * this.size)) this.resize();
  }

  /**
   * One step, to be taken while `nextMs <= nowMs`. Returns a row that is due, which the caller must
   * remove or put off, or `NONE` if the step only caught up with a later deadline.
   */
  due(nowMs: number): number {
    const row = this.members[0];
    if (this.get(row) <= nowMs) return row;
    this.sink(0, row, this.get(row));
    return NONE;
  }

  /**
   * The row with the earliest deadline, of a heap that is not empty. If many deadlines were put off
   * since the last call, it is the earliest of the 256 that had been first in line.
   */
  nearest(): number {
    let best = this.members[0];
    for (let step = 0; step < MAX_NEAREST_STEPS; step++) {
      const row = this.members[0];
      if (this.get(row) === this.times[0]) return row;
      if (this.get(row) < this.get(best)) best = row;
      this.sink(0, row, this.get(row));
    }
    return best;
  }

  has(row: number): boolean {
    const place = row < this.rows.end ? this.rows.get(row, this.place) : 0;
    return place > 0 && place <= this.size && this.members[place - 1] === row;
  }

  /** The members, in no order, from 0 to `size`. */
  at(place: number): number {
    return this.members[place];
  }

  /** The row that is cheapest to remove, of a heap that is not empty. */
  any(): number {
    return this.members[this.size - 1];
  }

  private rise(from: number, row: number, timeMs: number): void {
    let at = from;
    while (at > 0) {
      const parent = ((at - 1) / WAYS) | 0;
      if (this.times[parent] <= timeMs) break;
      this.put(at, this.members[parent], this.times[parent]);
      at = parent;
    }
    this.put(at, row, timeMs);
  }

  private sink(from: number, row: number, timeMs: number): void {
    const { times } = this;
    let at = from;
    for (let first = WAYS * at + 1; first < this.size; first = WAYS * at + 1) {
      let least = first;
      for (let child = first + 1; child < first + WAYS && child < this.size; child++) {
        if (times[child] < times[least]) least = child;
      }
      if (times[least] >= timeMs) break;
      this.put(at, this.members[least], times[least]);
      at = least;
    }
    this.put(at, row, timeMs);
  }

  private put(at: number, row: number, timeMs: number): void {
    this.times[at] = timeMs;
    this.members[at] = row;
    this.rows.set(row, this.place, at + 1);
  }

  /** Fourfold, since the copy is what costs: the system gives memory only as it is used. */
  private resize(): void {
    const { times, members } = this;
    this.times = new Float64Array(Math.max(FIRST_SIZE, 4 * this.size));
    this.members = new Int32Array(this.times.length);
    this.times.set(times.subarray(0, this.size));
    this.members.set(members.subarray(0, this.size));
  }
}
