/**
 * A local table and its cluster tables: one row per key with its sums and tags, and one part per
 * node that holds the key. A key lives exactly as long as it has a part; stickd holds an empty part
 * of its own for a key that must outlive the nodes'.
 *
 * Sums are worked out when they are read, so a key that changes often is added up once per send.
 */
import type { Field } from "../../protocol/definition.js";
import { ChangeLog } from "../../table/change-log.js";
import { addDeadlineColumns, Deadlines } from "../../table/deadlines.js";
import { KeyIndex } from "../../table/key-index.js";
import { MOVES_PER_STEP, NONE, Rows, RUN_ROWS } from "../../table/rows.js";
import { Climbs } from "./climbs.js";
import { Connections } from "./connections.js";
import type { Clears } from "./clears.js";
import { keyShapeOf, type Context, type Removals, type TableIdentity } from "./context.js";
import { Copies } from "./copies.js";
import { Arrivals } from "./arrivals.js";
import { Room } from "./evictor.js";
import { Lingerings } from "./lingering.js";
import type { ServerCounts } from "./server-counts.js";
import { Turnover } from "./turnover.js";
import { weightOf } from "../values/weight.js";
import { History } from "./history.js";
import { KEPT, SELF, type FleetNode } from "../fleet/fleet.js";
import { Layout } from "../values/layout.js";
import { Parts, type Holding } from "./parts.js";
import { Peaks } from "./peaks.js";
import { Sums } from "../values/sums.js";
import { SERVER_FIELDS, Tags } from "./tags.js";

/** How long a key stays, zeroed, for the sake of copies that would never expire. */
const LINGER_MS = 2000;

const NEW = 0;
const STALE = 1;
const MERGED = 2;
/** Above these bits, the state of a stale key holds how far it has risen. */
const STATE_BITS = 2;
const MAX_RISE = 2 ** 28;

const states = new Int32Array(RUN_ROWS);
const ends = new Float64Array(RUN_ROWS);

/** What the merge rules have to hear of. */
export interface PartRules {
  /** An operator's part ends before its key does. */
  ownPartEnds(table: SummedTable, part: number, nowMs: number): void;
  partLeaves(table: SummedTable, part: number, node: FleetNode): void;
}

export class SummedTable {
  readonly kind = "summed";
  readonly rows = new Rows();
  readonly index: KeyIndex;
  readonly layout = new Layout(this.rows);
  /** Keys whose sums or lifetime are to be sent. */
  readonly changes = new ChangeLog(this.rows, (keys, count) => this.warmParts(keys, count));
  readonly parts: Parts;
  readonly sums: Sums;
  readonly tags: Tags;
  readonly climbs: Climbs;
  readonly copies = new Copies(this.rows);
  readonly connections: Connections;
  readonly history: History;
  readonly peaks: Peaks | undefined;
  clears: Clears | undefined;
  removals: Removals | undefined;
  serverCounts: ServerCounts | undefined;
  rules: PartRules | undefined;
  isPersistent = true;
  keepsCounts = false;
  readonly room = new Room();
  readonly lingerings = new Lingerings();
  readonly arrivals = new Arrivals();
  readonly turnover: Turnover;
  evictions = 0;
  expiries = 0;
  private readonly state = this.rows.addWords();
  private readonly end = this.rows.addTime();
  /** When each key is to be sent again: its rates have drifted, or its copies are about to end. */
  private readonly drifts = new Deadlines(this.rows, addDeadlineColumns(this.rows));
  private readonly own: Holding;

  constructor(
    readonly identity: TableIdentity,
    /** Per node. */
    public maxEntries: number,
    private readonly context: Context,
  ) {
    this.index = new KeyIndex(this.rows, keyShapeOf(identity), context.seed);
    this.parts = new Parts(this.rows, context, (part, nowMs) =>
      Math.max(
        weightOf(this.parts.layout, part, nowMs),
        weightOf(this.layout, this.parts.keyOf(part), nowMs),
      ),
    );
    this.own = this.parts.holdingOf(SELF);
    this.sums = new Sums(this.parts.layout, this.layout);
    this.tags = new Tags(this.layout, this.parts.layout, context.fleet);
    this.climbs = new Climbs(this.parts.layout, this.layout);
    this.history = new History(context.seed);
    this.peaks = context.peakWatcher && new Peaks(this, context.peakWatcher, context.seed);
    this.connections = new Connections(this.parts, context.fleet);
    this.turnover = new Turnover(this, context.fleet, maxEntries);
    this.rows.applyColumns();
  }

  get size(): number {
    return this.rows.count;
  }

  /** The logs that, between them, have every change of what is stored. */
  get logs(): ChangeLog[] {
    return [this.parts.changes, ...this.tags.channels.map(({ changes }) => changes)];
  }

  get nextDueMs(): number {
    const isMoving = this.rows.isMoving || this.parts.rows.isMoving;
    if (isMoving || this.turnover.isDue || this.connections.isSweeping) return -Infinity;
    return Math.min(this.parts.nextEndMs, this.drifts.nextMs);
  }

  /** Whether any node may be owed a change or a clear. */
  isBusy(nowMs: number): boolean {
    if (this.clears || !this.changes.isRead) return true;
    if (this.tags.channels.some(({ changes }) => !changes.isRead)) return true;
    this.copies.allSentMs = nowMs;
    return false;
  }

  /** Makes room in keys and parts for the fields. */
  extend(fields: readonly Field[]): void {
    const hasServer = fields.some(({ type }) => SERVER_FIELDS.some((own) => own.type === type));
    const all = hasServer ? [...SERVER_FIELDS, ...fields] : fields;
    if (this.layout.extend(all).length === 0) return;
    const cells = this.parts.layout.extend(all);
    this.peaks?.extend(cells);
    this.connections.extend();
    this.climbs.extend();
    this.tags.extend();
    if (this.tags.all.length > 0) this.copies.addColumns();
  }

  /**
   * Adds a node's part of the index's current key, whose row is `key` or, if `NONE`, is made here.
   * The caller must commit the part and publish the key.
   */
  addPart(key: number, holding: Holding, nowMs: number): number {
    this.turnover.makeRoom(holding, key, nowMs);
    const part = this.parts.insert(key === NONE ? this.index.insert() : key, holding.nodeId);
    return (holding.evictor.newest = part);
  }

  /** Evicts the part that is one too many, if there is one. */
  fit(nowMs: number): void {
    if (this.turnover.isDue) this.turnover.step(nowMs);
  }

  /** Evicts a part that weighs no more than that. Returns whether it found one. */
  shed(maxWeight: number, nowMs: number): boolean {
    return this.turnover.shed(maxWeight, nowMs);
  }

  /** Queues the key for every node. `endMs` is the end of the part that changed, and `rise` its gain. */
  publish(key: number, endMs: number, nowMs: number, rise = 0): void {
    const { rows } = this;
    states[0] = rows.get(key, this.state);
    ends[0] = this.endOf(key);
    this.outdate(key, 0, endMs, nowMs, rise);
    rows.setTime(key, this.end, ends[0]);
    rows.set(key, this.state, states[0]);
    this.changes.touch(key);
  }

  /** As `publish`, for a run in which no key comes twice. */
  publishAll(
    keys: Int32Array,
    from: number,
    to: number,
    endMs: number,
    nowMs: number,
    rises: Int32Array,
  ): void {
    const { rows } = this;
    rows.gather(this.state, keys, from, to, states);
    rows.gatherTimes(this.end, keys, from, to, ends);
    for (let i = from; i < to; i++) this.outdate(keys[i], i, endMs, nowMs, rises[i]);
    rows.scatterTimes(this.end, keys, from, to, ends);
    rows.scatter(this.state, keys, from, to, states);
    this.changes.touchAll(keys, from, to);
  }

  /** Exact after `merge`; before it, no earlier than the end of any part. */
  endOf(key: number): number {
    return this.rows.getTime(key, this.end);
  }

  /** Brings the key's sums and lifetime up to date with its parts. */
  merge(key: number, nowMs: number): void {
    const { rows, parts } = this;
    if (rows.get(key, this.state) === MERGED) return;
    this.peaks?.settle(key);
    let endMs = -Infinity;
    let graceMs = 0;
    for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part)) {
      this.sums.include(part);
      const ownGraceMs = this.connections.graceMs(part);
      graceMs = Math.max(graceMs, ownGraceMs);
      endMs = Math.max(endMs, parts.endOf(part) + ownGraceMs);
    }
    let driftMs = nowMs + this.sums.writeInto(key, nowMs);
    // The grace of a key in use is lost on a copy whose lifetime is cut, so it is sent again in time.
    const { copyLifeMs } = this.copies;
    if (graceMs > 0 && endMs > nowMs + copyLifeMs) {
      driftMs = Math.min(
        driftMs,
        nowMs + Math.max(copyLifeMs - graceMs, Math.ceil(copyLifeMs / 2)),
      );
    }
    if (driftMs < endMs) this.drifts.set(key, driftMs);
    else this.drifts.remove(key);
    this.lingerings.moved(key, this.endOf(key), endMs);
    rows.setTime(key, this.end, endMs);
    rows.set(key, this.state, MERGED);
  }

  /** As `merge`, for a run of keys. Gives their ends. */
  mergeAll(keys: Int32Array, count: number, into: Float64Array, nowMs: number): void {
    this.rows.gather(this.state, keys, 0, count, states);
    for (let i = 0; i < count; i++) if (states[i] !== MERGED) this.merge(keys[i], nowMs);
    this.rows.gatherTimes(this.end, keys, 0, count, into);
  }

  /** Adds up the key without one node's part. The row returned lasts until the next call. */
  mergeWithout(key: number, nodeId: number, nowMs: number): number {
    const { parts } = this;
    for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part)) {
      if (parts.nodeOf(part) !== nodeId) this.sums.include(part);
    }
    this.sums.writeInto(NONE, nowMs);
    return NONE;
  }

  /** Keeps the key, or makes the index's current one, until `endMs` whatever the nodes hold. */
  keepUntil(key: number, endMs: number, nowMs: number): number {
    const { parts } = this;
    let holding = this.own;
    let part = key === NONE ? NONE : parts.find(key, SELF);
    // The operator's part ends when a ban with a lifetime is to, so another has to do.
    if (part !== NONE && parts.endOf(part) < endMs && this.tags.hasAnyIn(part)) {
      holding = parts.holdingOf(KEPT);
      part = parts.find(key, KEPT);
    }
    if (part === NONE) part = this.addPart(key, holding, nowMs);
    else if (parts.endOf(part) >= endMs) return key;
    parts.commit(part, holding, endMs, nowMs);
    this.publish(parts.keyOf(part), endMs, nowMs);
    return parts.keyOf(part);
  }

  /** Removes the key with its parts and tags. The nodes are not told. */
  remove(key: number): void {
    const { parts } = this;
    this.peaks?.remove(key);
    this.removals?.keyRemoved(key);
    this.serverCounts?.removed(key);
    for (let part = parts.firstOf(key); part !== NONE; part = parts.firstOf(key)) {
      parts.remove(part, parts.holdingOf(parts.nodeOf(part)));
    }
    this.lingerings.removed(key);
    this.tags.remove(key);
    this.changes.remove(key);
    this.drifts.remove(key);
    this.index.remove(key);
  }

  /** Does at most `budget` steps of what is due, and returns how many are left. */
  maintain(nowMs: number, budget: number): number {
    (this.rows.isMoving ? this.rows : this.parts.rows).move(MOVES_PER_STEP * budget);
    let left = budget;
    for (; left > 0 && this.drifts.nextMs <= nowMs; left--) {
      const key = this.drifts.due(nowMs);
      if (key === NONE) continue;
      this.drifts.remove(key);
      this.publish(key, -Infinity, nowMs);
    }
    if (this.parts.nextEndMs <= nowMs) left = this.expireParts(nowMs, left);
    for (; left > 0 && this.connections.isSweeping; left--) {
      const part = this.connections.sweep();
      if (part === NONE) continue;
      // The key outlasts the copies that were sent with a grace, so that a restore can zero them.
      const key = this.parts.keyOf(part);
      const { parts } = this;
      this.keepUntil(key, this.endOf(key), nowMs);
      parts.commit(part, parts.holdingOf(parts.nodeOf(part)), parts.endOf(part), nowMs);
      this.publish(key, -Infinity, nowMs);
    }
    for (; left > 0 && this.turnover.isDue; left--) this.turnover.step(nowMs);
    return left;
  }

  /** Changes the key's state and end, which are at that place in `states` and `ends`. */
  private outdate(key: number, at: number, endMs: number, nowMs: number, rise: number): void {
    const isNew = states[at] === NEW;
    const unsent = Math.min((states[at] >>> STATE_BITS) + Math.max(0, rise), MAX_RISE);
    const { fleet } = this.context;
    if (rise > 0 && !fleet.hasFastClimb) fleet.hasFastClimb = this.climbs.isFast(key, unsent);
    if (this.copies.isTracking) this.copies.published(key, isNew ? undefined : ends[at], nowMs);
    if (isNew || endMs > ends[at]) {
      ends[at] = endMs;
      this.arrivals.note(endMs);
    }
    states[at] = STALE | (unsent << STATE_BITS);
  }

  private warmParts(keys: Int32Array, count: number): void {
    this.rows.gather(this.state, keys, 0, count, states);
    let stale = 0;
    for (let i = 0; i < count; i++) if (states[i] !== MERGED) keys[stale++] = keys[i];
    this.parts.warmAll(keys, stale);
  }

  private expireParts(nowMs: number, budget: number): number {
    const { parts } = this;
    let left = budget;
    let nextEndMs = Infinity;
    parts.nextEndMs = Infinity;
    for (const holding of parts.holdings.values()) {
      for (; left > 0 && holding.ends.nextMs <= nowMs; left--) {
        const part = holding.ends.due(nowMs);
        if (part === NONE) continue;
        const renewalMs = this.connections.renewalMs(part);
        if (renewalMs > 0) {
          parts.commit(part, holding, nowMs + renewalMs, nowMs);
          this.publish(parts.keyOf(part), nowMs + renewalMs, nowMs);
        } else {
          left -= this.expire(part, holding, nowMs);
        }
      }
      nextEndMs = Math.min(nextEndMs, holding.ends.nextMs);
    }
    parts.nextEndMs = Math.min(parts.nextEndMs, nextEndMs);
    return left;
  }

  /** Returns how many writes to nodes that takes. */
  private expire(part: number, holding: Holding, nowMs: number): number {
    const { parts } = this;
    let writes = holding.lingering?.ended(part) ?? 0;
    if (parts.isOnlyPart(part)) {
      writes += this.lingerings.ended(parts.keyOf(part));
      this.expiries++;
    } else if (holding === this.own) this.rules?.ownPartEnds(this, part, nowMs);
    this.endPart(part, holding, nowMs);
    return writes;
  }

  noteLeaving(part: number, node: FleetNode): void {
    this.rules?.partLeaves(this, part, node);
  }

  /** The key goes with its last part. */
  endPart(part: number, holding: Holding, nowMs: number): void {
    const { parts } = this;
    const key = parts.keyOf(part);
    if (this.copies.outliveKeys && holding.nodeId !== SELF && parts.isOnlyPart(part)) {
      this.keepUntil(key, nowMs + LINGER_MS, nowMs);
      this.tags.lift(key, SELF, nowMs);
    }
    if (parts.isOnlyPart(part)) {
      this.remove(key);
      return;
    }
    this.peaks?.settle(key);
    this.removals?.partRemoved(part);
    parts.remove(part, holding);
    this.publish(key, -Infinity, nowMs);
  }
}
