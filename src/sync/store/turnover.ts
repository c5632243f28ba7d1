/** How parts leave a summed table before their end: evicted here or by a node, or with their node. */
import { Bitset } from "../../table/bitset.js";
import { NONE, RUN_ROWS } from "../../table/rows.js";
import { KEPT, SELF, type Fleet, type FleetNode } from "../fleet/fleet.js";
import { ONE_REQUEST } from "../values/weight.js";
import type { Copies } from "./copies.js";
import type { Room } from "./evictor.js";
import { KeptCounts } from "./kept-counts.js";
import { ON_TIME_MS } from "./lingering.js";
import type { Holding, Parts } from "./parts.js";
import type { Peaks } from "./peaks.js";
import type { Tags } from "./tags.js";

/** Past the room by more than this, a node's parts go whatever those of others weigh. */
const MAX_EXCESS_ROWS = 1024;

/** A node with fewer parts is not the one that floods. */
const MIN_CHOICE = 64;

/** How many of a node's parts are looked at for counts. */
const SAMPLED_PARTS = 1024;

interface Summed {
  readonly parts: Parts;
  readonly tags: Tags;
  readonly peaks: Peaks | undefined;
  readonly room: Room;
  readonly copies: Copies;
  readonly maxEntries: number;
  evictions: number;
  addPart(key: number, holding: Holding, nowMs: number): number;
  endPart(part: number, holding: Holding, nowMs: number): void;
  noteLeaving(part: number, node: FleetNode): void;
  keepUntil(key: number, endMs: number, nowMs: number): number;
  publish(key: number, endMs: number, nowMs: number): void;
  merge(key: number, nowMs: number): void;
  endOf(key: number): number;
}

interface Departure {
  readonly node: FleetNode;
  readonly keepsCounts: boolean;
}

export class Turnover {
  readonly kept: KeptCounts;
  /** Kept parts that have fallen, for whoever passes that on. */
  readonly lowered = new Bitset();
  /** A new part may be one too many until the next, or the next slice, when it has a weight. */
  private readonly overfull = new Set<Holding>();
  private readonly leaving = new Map<Holding, Departure>();

  /** `maxKept` caps the kept counts, unless the table's own cap is higher. */
  constructor(
    private readonly table: Summed,
    private readonly fleet: Fleet,
    private readonly maxKept: number,
  ) {
    this.kept = new KeptCounts(table.parts);
  }

  get isDue(): boolean {
    return this.leaving.size > 0 || this.overfull.size > 0 || this.excess > 0;
  }

  private get excess(): number {
    return this.table.parts.rows.count - this.table.room.rows;
  }

  /** Whether a run of new parts would cause no eviction. */
  hasRoom(holding: Holding): boolean {
    return holding.ends.size + RUN_ROWS <= this.capOf(holding) && this.excess + RUN_ROWS <= 0;
  }

  /** Comes before the holding gains a part of `key`, which it leaves in place. */
  makeRoom(holding: Holding, key: number, nowMs: number): void {
    const { ends, evictor } = holding;
    const cap = this.capOf(holding);
    if (ends.size < cap && this.excess <= 0) return;
    if (ends.size >= cap) this.overfull.add(holding);
    // An eviction can add a part of our own, which must not cause another.
    if (holding.nodeId === SELF || holding.nodeId === KEPT) return;
    // Two at most, so that a table far above a lowered cap comes down to it without a stall.
    for (
      let left = 2;
      left > 0 && (ends.size > cap || (this.excess > 0 && ends.size > 0));
      left--
    ) {
      const part = evictor.choose(nowMs);
      const isAtCap = ends.size > cap;
      // Another node may have lighter ones, which the next slice finds.
      const canWait = this.excess <= MAX_EXCESS_ROWS || ends.size < MIN_CHOICE;
      if (!isAtCap && evictor.weight > ONE_REQUEST && canWait) break;
      if (isAtCap || this.table.room.evicts(evictor.weight, this.table.parts.rows.count))
        this.evict(part, holding, isAtCap, nowMs);
    }
    const own = this.table.parts.holdingOf(SELF);
    const spare = own.ends.size > this.capOf(own) ? own.evictor.choose(nowMs) : NONE;
    if (spare !== NONE && this.table.parts.keyOf(spare) !== key)
      this.evict(spare, own, true, nowMs);
  }

  shed(maxWeight: number, nowMs: number): boolean {
    const holding = this.fullest();
    const part = holding.ends.size > 0 ? holding.evictor.choose(nowMs) : NONE;
    if (part === NONE || holding.evictor.weight > maxWeight) return false;
    this.evict(part, holding, false, nowMs);
    return true;
  }

  /** Begins to take a node's parts out of the sums. Tags stay until each key would have ended. */
  forget(node: FleetNode): void {
    const holding = this.table.parts.holdings.get(node.id);
    if (holding) this.leaving.set(holding, { node, keepsCounts: false });
  }

  /** Begins to move an absent node's counts to the kept ones. Returns whether none is left. */
  retire(node: FleetNode): boolean {
    const holding = this.table.parts.holdings.get(node.id);
    if (!holding || holding.ends.size === 0) return true;
    this.leaving.set(holding, { node, keepsCounts: true });
    return false;
  }

  hasCounts(nodeId: number, nowMs: number): boolean {
    const ends = this.table.parts.holdings.get(nodeId)?.ends;
    for (let at = (ends?.size ?? 0) - 1, left = SAMPLED_PARTS; ends && at >= 0 && left > 0; left--)
      if (this.kept.hasAny(ends.at(at--), nowMs)) return true;
    return false;
  }

  /** Adds the counts of a part, which is about to lose them, to the kept ones. */
  keep(part: number, nowMs: number): void {
    const { table } = this;
    const { parts } = table;
    const endMs = parts.endOf(part);
    // Its node may have seen it expire.
    if (endMs <= nowMs + ON_TIME_MS || !this.kept.hasAny(part, nowMs)) return;
    const key = parts.keyOf(part);
    table.peaks?.settle(key);
    const holding = parts.holdingOf(KEPT);
    const known = parts.find(key, KEPT);
    const kept = known || table.addPart(key, holding, nowMs);
    this.kept.add(part, kept, nowMs);
    this.lowered.delete(kept);
    parts.commit(kept, holding, known ? Math.max(endMs, parts.endOf(kept)) : endMs, nowMs);
    table.publish(key, -Infinity, nowMs);
  }

  /** For a part that a forgotten node has brought back. */
  giveBack(part: number, nowMs: number): void {
    const { parts } = this.table;
    const kept = parts.find(parts.keyOf(part), KEPT);
    if (kept === NONE) return;
    this.kept.subtract(part, kept, nowMs);
    this.lowered.add(kept);
    parts.commit(kept, parts.holdingOf(KEPT), parts.endOf(kept), nowMs);
    this.table.publish(parts.keyOf(part), -Infinity, nowMs);
  }

  /** To be taken while `isDue`. */
  step(nowMs: number): void {
    const { table } = this;
    for (const [holding, departure] of this.leaving) {
      this.leave(holding, departure, nowMs);
      return;
    }
    for (const holding of this.overfull) {
      if (holding.ends.size <= this.capOf(holding)) this.overfull.delete(holding);
      else this.evict(holding.evictor.choose(nowMs), holding, true, nowMs);
      return;
    }
    const holding = this.fullest();
    const part = holding.evictor.choose(nowMs);
    if (table.room.evicts(holding.evictor.weight, table.parts.rows.count))
      this.evict(part, holding, false, nowMs);
  }

  private capOf({ nodeId }: Holding): number {
    return Math.max(this.table.maxEntries, nodeId === KEPT ? this.maxKept : 0);
  }

  private fullest(): Holding {
    const { parts } = this.table;
    let fullest = parts.holdingOf(SELF);
    for (const holding of parts.holdings.values())
      if (holding.ends.size > fullest.ends.size) fullest = holding;
    return fullest;
  }

  /** A ban outlives the part that brought it, unless it is memory that is short. */
  private evict(part: number, holding: Holding, isAtCap: boolean, nowMs: number): void {
    const { table } = this;
    const key = table.parts.keyOf(part);
    const isNodes = holding.nodeId !== SELF && holding.nodeId !== KEPT;
    if (isAtCap && isNodes && table.tags.hasBan(key)) this.outlive(part, nowMs);
    table.endPart(part, holding, nowMs);
    table.copies.noteEvicted();
    table.evictions++;
  }

  private outlive(part: number, nowMs: number): void {
    const { table } = this;
    const key = table.parts.keyOf(part);
    const endMs = table.parts.endOf(part);
    table.merge(key, nowMs);
    if (endMs >= table.endOf(key)) table.keepUntil(key, endMs, nowMs);
  }

  private leave(holding: Holding, departure: Departure, nowMs: number): void {
    const { table } = this;
    const node = this.fleet.withId(holding.nodeId);
    const hasReturned = node !== undefined && (node.isConnected || node.isElsewhere);
    if (holding.ends.size === 0 || hasReturned) {
      if (!node) table.parts.holdings.delete(holding.nodeId);
      this.leaving.delete(holding);
      return;
    }
    const part = holding.ends.any();
    table.noteLeaving(part, departure.node);
    if (departure.keepsCounts) this.keep(part, nowMs);
    const kept = table.parts.find(table.parts.keyOf(part), KEPT);
    if (kept === NONE || table.parts.endOf(kept) < table.parts.endOf(part))
      this.outlive(part, nowMs);
    table.endPart(part, holding, nowMs);
  }
}
