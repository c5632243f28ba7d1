/**
 * What each node's local table holds for each key. A part is chained to the key's other parts, and
 * waits for its end in its node's heap. It is found along that chain, or in an index once that is long.
 */
import { ChangeLog } from "../../table/change-log.js";
import { addDeadlineColumns, Deadlines } from "../../table/deadlines.js";
import { KeyIndex } from "../../table/key-index.js";
import { NONE, Rows, RUN_ROWS } from "../../table/rows.js";
import type { Context } from "./context.js";
import { isTagKind, Layout } from "../values/layout.js";
import { isTally } from "../values/marks.js";
import { rateOf } from "../values/projection.js";
import { Evictor } from "./evictor.js";
import type { Lingering } from "./lingering.js";
import { Versions } from "./versions.js";

/** All of one node's parts of a table. */
export interface Holding {
  readonly nodeId: number;
  readonly ends: Deadlines;
  /** They come from other sidecars, so what happens to them here makes no new version. */
  isRelayed: boolean;
  readonly evictor: Evictor;
  /** Of its local table, while it is connected. */
  lingering: Lingering | undefined;
}

/** A longer chain takes more reads than the index does. */
const MAX_WALKED = 3;

/** Beside a key's first part: its parts are in the index. */
const IS_INDEXED = 1 << 31;

const indexed = new Int32Array(RUN_ROWS);
const chains = new Int32Array(RUN_ROWS);
const owners = new Int32Array(RUN_ROWS);

export class Parts {
  readonly rows = new Rows();
  readonly layout = new Layout(this.rows);
  readonly changes = new ChangeLog(this.rows, (parts, count) => this.warmKeys(parts, count));
  readonly versions: Versions;
  readonly holdings = new Map<number, Holding>();
  /** No part ends before this. */
  nextEndMs = Infinity;
  private readonly index: KeyIndex;
  private readonly deadlines = addDeadlineColumns(this.rows);
  private readonly sibling = this.rows.addWords();
  private readonly firstPart: number;

  constructor(
    private readonly keyRows: Rows,
    private readonly context: Context,
    private readonly weigh: (part: number, nowMs: number) => number,
  ) {
    this.versions = new Versions(this.rows);
    this.index = new KeyIndex(this.rows, { maxBytes: 8, isText: false }, context.seed);
    this.firstPart = keyRows.addWords();
    this.rows.applyColumns();
  }

  holdingOf(nodeId: number): Holding {
    let holding = this.holdings.get(nodeId);
    if (!holding) {
      const ends = new Deadlines(this.rows, this.deadlines);
      const evictor = new Evictor(ends, this.weigh);
      holding = { nodeId, ends, isRelayed: false, evictor, lingering: undefined };
      this.holdings.set(nodeId, holding);
    }
    return holding;
  }

  /** For a node that has gone: it costs nothing here unless it has parts. */
  release(nodeId: number): void {
    if (this.holdings.get(nodeId)?.ends.size === 0) this.holdings.delete(nodeId);
  }

  find(key: number, nodeId: number): number {
    let part = this.keyRows.get(key, this.firstPart) | 0;
    if (part < 0) {
      this.index.selectPair(key, nodeId);
      return this.index.find();
    }
    while (part !== NONE && this.nodeOf(part) !== nodeId) part = this.after(part);
    return part;
  }

  /** Fetches the memory that `find` needs for a run of keys. */
  warm(keys: Int32Array, count: number, nodeId: number): void {
    this.keyRows.gather(this.firstPart, keys, 0, count, chains);
    let left = 0;
    let indexedCount = 0;
    for (let i = 0; i < count; i++) {
      if (chains[i] < 0) indexed[indexedCount++] = keys[i];
      else if (chains[i] !== NONE) chains[left++] = chains[i];
    }
    if (indexedCount > 0) this.index.locatePairs(nodeId, indexedCount, indexed);
    this.warmChains(left, nodeId);
  }

  /** Fetches the memory of all parts of a run of keys. */
  warmAll(keys: Int32Array, count: number): void {
    this.keyRows.gather(this.firstPart, keys, 0, count, chains);
    for (let i = 0; i < count; i++) chains[i] &= ~IS_INDEXED;
    this.warmChains(count, -1);
  }

  /** From each part in `chains` up to the node's. */
  private warmChains(count: number, nodeId: number): void {
    for (let left = count; left > 0;) {
      const warmed = left;
      this.rows.warm(chains, warmed);
      this.index.gatherMembers(1, chains, warmed, owners);
      this.rows.gather(this.sibling, chains, 0, warmed, chains);
      left = 0;
      // Which chains go on is hard to predict, so it takes no branch.
      for (let i = 0; i < warmed; i++) {
        chains[left] = chains[i];
        left += (-chains[i] & -Math.abs(owners[i] - nodeId)) >>> 31;
      }
    }
  }

  private warmKeys(parts: Int32Array, count: number): void {
    this.index.gatherMembers(0, parts, count, owners);
    this.keyRows.warm(owners, count);
  }

  /** The caller must give the new part an end. */
  insert(key: number, nodeId: number): number {
    const part = this.index.insertUnlinked(key, nodeId);
    this.rows.set(part, this.sibling, this.firstOf(key));
    let flag = this.flagOf(key);
    if (flag) this.link(part);
    else if (this.countFrom(part) > MAX_WALKED) {
      for (let each = part; each !== NONE; each = this.after(each)) this.link(each);
      flag = IS_INDEXED;
    }
    this.keyRows.set(key, this.firstPart, part | flag);
    return part;
  }

  private link(part: number): void {
    this.index.selectPair(this.keyOf(part), this.nodeOf(part));
    this.index.link(part);
  }

  private countFrom(first: number): number {
    let count = 0;
    for (let part = first; part !== NONE; part = this.after(part)) count++;
    return count;
  }

  private flagOf(key: number): number {
    return this.keyRows.get(key, this.firstPart) & IS_INDEXED;
  }

  remove(part: number, holding: Holding): void {
    const key = this.keyOf(part);
    const flag = this.flagOf(key);
    let before = this.firstOf(key);
    if (before === part) {
      this.keyRows.set(key, this.firstPart, this.after(part) | flag);
    } else {
      while (this.after(before) !== part) before = this.after(before);
      this.rows.set(before, this.sibling, this.after(part));
    }
    holding.lingering?.absent(part);
    holding.ends.remove(part);
    this.changes.remove(part);
    if (flag) this.index.remove(part);
    else this.rows.free(part);
  }

  endOf(part: number): number {
    return this.rows.getTime(part, this.deadlines.deadline);
  }

  /** For a run of parts. */
  gather(
    run: Int32Array,
    count: number,
    keys: Int32Array,
    nodeIds: Int32Array,
    ends: Float64Array,
  ): void {
    this.index.gatherMembers(0, run, count, keys);
    this.index.gatherMembers(1, run, count, nodeIds);
    this.rows.gatherTimes(this.deadlines.deadline, run, 0, count, ends);
  }

  /** Gives the part an end and passes it on to the disk. */
  commit(part: number, holding: Holding, endMs: number, nowMs: number): void {
    holding.ends.set(part, endMs);
    if (endMs < this.nextEndMs) this.nextEndMs = endMs;
    if (this.needsVersions(holding)) this.date(part, nowMs);
    this.changes.touch(part);
  }

  /** As `commit`, for a run of parts whose ends it brings none forward. */
  renewAll(
    run: Int32Array,
    from: number,
    to: number,
    holding: Holding,
    endMs: number,
    nowMs: number,
  ): void {
    holding.ends.putOff(run, from, to, endMs);
    if (endMs < this.nextEndMs) this.nextEndMs = endMs;
    if (this.needsVersions(holding)) for (let i = from; i < to; i++) this.date(run[i], nowMs);
    this.changes.touchAll(run, from, to);
  }

  /** A part has one author, so it needs a version only where it can arrive by several ways. */
  private needsVersions(holding: Holding): boolean {
    return this.context.fleet.hasOtherSites && !holding.isRelayed;
  }

  private date(part: number, nowMs: number): void {
    const { versions, context } = this;
    versions.set(part, Math.max(versions.get(part) + 1, nowMs + context.clock.offsetMs));
  }

  /**
   * Whether a counter of the one is below the other's or, where there is none, a rate. Either part
   * may be `NONE`, for values just read.
   */
  hasLess(one: number, other: number, nowMs: number): boolean {
    const { rows } = this;
    const { cells } = this.layout;
    const difference = (column: number): number => rows.get(one, column) - rows.get(other, column);
    const hasTally = cells.some(({ kind, type }) => kind !== "rate" && isTally(type));
    return cells.some((cell) => {
      const { kind, column, periodMs } = cell;
      if (kind === "counter64") return (difference(column + 1) || difference(column)) < 0;
      if (kind !== "rate" || hasTally) return kind === "counter" && difference(column) < 0;
      const level = rateOf(rows, one, cell, nowMs).level(periodMs);
      return rateOf(rows, other, cell, nowMs).isAbove(level, periodMs);
    });
  }

  hasCounts(part: number): boolean {
    return this.layout.cells.some(({ kind, column }) => {
      const isWide = kind === "rate" || kind === "counter64";
      if (!isWide && kind !== "counter") return false;
      return this.rows.get(part, column) > 0 || (isWide && this.rows.get(part, column + 1) > 0);
    });
  }

  zeroCounts(part: number): void {
    for (const { kind, column } of this.layout.cells) {
      if (!isTagKind(kind)) this.rows.set(part, column, 0);
      if (kind === "rate" || kind === "counter64") this.rows.set(part, column + 1, 0);
    }
  }

  firstOf(key: number): number {
    return this.keyRows.get(key, this.firstPart) & ~IS_INDEXED;
  }

  /** The key's next part, or `NONE`. */
  after(part: number): number {
    return this.rows.get(part, this.sibling);
  }

  isOnlyPart(part: number): boolean {
    return this.after(part) === NONE && this.firstOf(this.keyOf(part)) === part;
  }

  keyOf(part: number): number {
    return this.index.pairMember(part, 0);
  }

  nodeOf(part: number): number {
    return this.index.pairMember(part, 1);
  }
}
