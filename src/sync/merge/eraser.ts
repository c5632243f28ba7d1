/** Clears keys and whole tables on an operator's word, here and then on every node. */
import { Entry } from "../../protocol/entry.js";
import type { KeySlice } from "../../table/key-index.js";
import { NONE, Scan } from "../../table/rows.js";
import type { Catalog, Table } from "../store/catalog.js";
import { Clears, type Wipe } from "../store/clears.js";
import type { Context } from "../store/context.js";
import { FIRST_STAMP, type FleetNode } from "../fleet/fleet.js";
import { lifeOf } from "../values/lifetime.js";
import { listsOf } from "../fleet/table-lists.js";
import type { SummedTable } from "../store/summed-table.js";
import { EMPTY } from "../values/marks.js";
import { NO_NAME } from "../values/server-names.js";
import { replaceEntry, retireTag } from "./changes.js";
import { NEVER_SET, nextVersion, wins } from "./order.js";
import type { Report } from "./report.js";

interface Job {
  readonly wipe: Wipe;
  /** Begins once the table has all of its rows. */
  scan?: Scan;
  /** The clear was carried out before we knew of it, so only what is older than it goes. */
  readonly isPast: boolean;
}

/** A clear as it passes between sidecars. */
export type Order = Pick<Wipe, "endMs" | "version">;

/** How long a tombstone lasts in a table without `expire`: 30 days. */
const LONGEST_LIFE_MS = 30 * 86_400_000;

const scanned = new Entry();

export class Eraser {
  /** Tables that are being emptied, in slices. Only nodes write to them meanwhile. */
  private readonly jobs = new Map<Table, Job>();

  constructor(
    private readonly catalog: Catalog,
    private readonly context: Context,
  ) {}

  get isBusy(): boolean {
    return this.jobs.size > 0;
  }

  isEmptying(table: Table): boolean {
    return this.jobs.get(table)?.isPast === false;
  }

  clearsOf(table: Table): Clears {
    return (table.clears ??= new Clears(table.identity, this.context));
  }

  /** Without an `order` the clear is made here and now. */
  clearKey(table: Table, key: KeySlice, nowMs: number, order?: Order): void {
    this.catalog.moves.get(table)?.takeForGood(key, nowMs);
    table.index.select(key);
    const row = table.index.find();
    const heldVersion = Math.max(versionOfRow(table, row), table.clears?.versionOf(key) ?? 0);
    const { version, endMs } = order ?? this.newOrder(table, heldVersion, nowMs);
    const clears = this.clearsOf(table);
    const known = clears.find(key);
    const isUnseen =
      row === NONE && table.evictions === 0 && (known === NONE || !clears.mayBeHeld(known));
    if (row !== NONE) this.erase(table, key, row, version, nowMs);
    clears.add(key, ++this.context.fleet.stamp, endMs, version);
    if (isUnseen) clears.noteUnseen(key);
  }

  clearTable(table: Table, nowMs: number, order?: Order): void {
    const clears = this.clearsOf(table);
    const columns = table.kind === "shared" ? [table] : table.tags.all;
    const heldVersion = Math.max(
      clears.wipe?.version ?? 0,
      this.catalog.moves.get(table)?.from.versions.latest ?? 0,
      ...[clears, ...columns].map(({ versions }) => versions.latest),
    );
    const stamp = ++this.context.fleet.stamp;
    clears.wipe = { ...(order ?? this.newOrder(table, heldVersion, nowMs)), stamp };
    this.empty(table, clears.wipe);
  }

  /**
   * Takes a clear, of the whole table without a `key`, that other sidecars carried out before this one
   * joined them. Nodes have counted on since, so none is owed it.
   */
  recall(table: Table, key: KeySlice | undefined, order: Order, nowMs: number): void {
    const clears = this.clearsOf(table);
    if (!key) {
      clears.wipe = { ...order, stamp: FIRST_STAMP };
      this.empty(table, clears.wipe, true);
      return;
    }
    this.catalog.moves.get(table)?.take(key, nowMs);
    table.index.select(key);
    const row = table.index.find();
    doubtRelayed(table, row, nowMs);
    if (this.holdsOlder(table, row, order.version)) this.clearKey(table, key, nowMs, order);
    else clears.add(key, FIRST_STAMP, order.endMs, order.version);
  }

  /** Has every node emptied the key again, and sent what there is of it now. */
  repeat(table: Table, key: KeySlice, nowMs: number): void {
    this.clearsOf(table).add(key, ++this.context.fleet.stamp, this.endOfClear(table, nowMs));
  }

  /**
   * A clear leaves no count behind, and no sidecar takes one from a node that it has yet to clear. So
   * a node that has one has been cleared, if only by another sidecar. `part` may be `NONE`.
   */
  hasCountedSince(table: SummedTable, part: number): boolean {
    return part !== NONE && !this.isEmptying(table) && table.parts.hasCounts(part);
  }

  /** Whether the node has yet to carry out a clear of the key, so that its counts are from before it. */
  isOwed(table: Table, key: KeySlice, node: FleetNode, report: Report, nowMs: number): boolean {
    if (!table.clears || !this.awaits(table, key, node, report, nowMs)) return false;
    // No other sidecar has passed the clear on, for all we know.
    report.acked = node.positions.acked;
    return true;
  }

  private awaits(
    table: Table,
    key: KeySlice,
    node: FleetNode,
    report: Report,
    nowMs: number,
  ): boolean {
    const { clears } = table;
    const { cleared } = node.positions;
    if (!clears) return false;
    if (clears.isOwed(key, cleared, nowMs)) {
      // Its zeros were left out, and the node may be about to acknowledge that clear.
      if (clears.noteSeen(key)) this.repeat(table, key, nowMs);
      return true;
    }
    const { wipe } = clears;
    if (!wipe || wipe.stamp <= cleared || wipe.endMs <= nowMs) return false;
    // Of a key that we did not know, a node that was connected all along has only what was in flight.
    const isInFlight = report.kind === "live" && !node.positions.isOwedRestore && !report.verdict;
    if (isInFlight && !this.isEmptying(table)) return false;
    clears.add(key, wipe.stamp, wipe.endMs);
    return true;
  }

  /** Also takes up a wipe that a restart interrupted. */
  empty(table: Table, wipe: Wipe, isPast = false): void {
    const scan = this.catalog.moves.has(table) ? undefined : new Scan(table.rows);
    this.jobs.set(table, { wipe, isPast, scan });
  }

  /** For a table whose entries are about to move: a wipe that is under way follows them. */
  handOver(from: Table, to: Table): void {
    const job = this.jobs.get(to) ?? (from.size > 0 ? this.jobs.get(from) : undefined);
    this.jobs.delete(from);
    if (job) this.jobs.set(to, { wipe: job.wipe, isPast: job.isPast });
  }

  /** The known nodes that have a table bound to this one. */
  nodesWith(table: Table): FleetNode[] {
    const nodes = [...this.context.fleet.nodes];
    const having = new Set(
      [...listsOf(nodes).keys()].filter((list) =>
        list.some((own) => this.catalog.find(own) === table),
      ),
    );
    return nodes.filter(({ tables }) => !tables || having.has(tables));
  }

  work(budget: number, nowMs: number): void {
    let left = budget;
    for (const [table, job] of this.jobs) {
      if (this.catalog.moves.has(table)) continue;
      const { wipe, isPast } = job;
      const scan = (job.scan ??= new Scan(table.rows));
      for (; left > 0 && !scan.isDone; left--) {
        const row = scan.next();
        if (row === NONE) break;
        table.index.readKey(row, scanned);
        if (wins(this.clearsOf(table).versionOf(scanned), wipe.version)) continue;
        if (isPast) doubtRelayed(table, row, nowMs);
        if (isPast && !this.holdsOlder(table, row, wipe.version)) continue;
        const stamp = isPast ? ++this.context.fleet.stamp : wipe.stamp;
        this.clearsOf(table).add(scanned, stamp, wipe.endMs);
        this.erase(table, scanned, row, wipe.version, nowMs);
      }
      if (scan.isDone) this.jobs.delete(table);
    }
  }

  /** Forgets the tombstones that have run out. */
  prune(nowMs: number, limit: number): void {
    for (const table of this.catalog.tables) {
      if (!table.clears || this.jobs.has(table)) continue;
      const marks = this.nodesWith(table).map((node) => node.positions.cleared);
      table.clears.prune(Math.min(...marks), nowMs, limit);
      if (table.clears.isEmpty) table.clears = undefined;
    }
  }

  private holdsOlder(table: Table, row: number, version: number): boolean {
    const heldVersion = versionOfRow(table, row);
    if (heldVersion > NEVER_SET && !wins(heldVersion, version)) return true;
    if (table.kind === "shared" || row === NONE) return false;
    const { parts } = table;
    const lastEndMs = version - this.context.clock.offsetMs + table.arrivals.lifeMs;
    for (let part = parts.firstOf(row); part !== NONE; part = parts.after(part)) {
      if (parts.endOf(part) <= lastEndMs && parts.hasCounts(part)) return true;
    }
    return false;
  }

  /** Takes out all but what was set after the clear. */
  private erase(table: Table, key: KeySlice, row: number, version: number, nowMs: number): void {
    const { context } = this;
    // An earlier release dates a `set` two seconds ahead.
    const latest = context.fleet.hasOlderSite ? nowMs + context.clock.offsetMs : Infinity;
    const isLater = (held: number): boolean => wins(held, version) && held <= latest;
    if (table.kind === "shared") {
      // A lift is a change too, but not every site's versions tell one from a touch.
      const datesChanges = table.marks.isNeeded && !context.fleet.hasOlderSite;
      if ((datesChanges || table.marks.ofRow(row) !== EMPTY) && isLater(table.versions.get(row)))
        return;
      replaceEntry(table, key, row, context);
      table.remove(row);
      return;
    }
    const { tags } = table;
    const older = tags.all.filter((tag) => !isLater(tag.versions.get(row)));
    for (const tag of tags.all) retireTag(table, key, row, tag, !older.includes(tag), context);
    if (older.length === tags.all.length) {
      table.remove(row);
      return;
    }
    for (const tag of older) {
      tags.write(row, tag, 0, NO_NAME, 0, nowMs);
      tag.versions.set(row, 0);
    }
    for (const channel of tags.channels) tags.resend(row, channel);
    zeroParts(table, row, nowMs);
  }

  private newOrder(table: Table, heldVersion: number, nowMs: number): Order {
    const version = nextVersion(this.context.clock, nowMs, heldVersion);
    return { endMs: this.endOfClear(table, nowMs), version };
  }

  /** By then whatever a node held at the time of the clear has expired. */
  private endOfClear(table: Table, nowMs: number): number {
    return nowMs + Math.min(this.lifeOf(table), LONGEST_LIFE_MS);
  }

  private lifeOf(table: Table): number {
    let lifeMs = 0;
    for (const { expireMs } of this.catalog.definitionsOf(table)) {
      lifeMs = Math.max(lifeMs, lifeOf(expireMs));
    }
    return lifeMs || lifeOf(0);
  }
}

function versionOfRow(table: Table, row: number): number {
  if (row === NONE) return 0;
  const columns = table.kind === "shared" ? [table] : table.tags.all;
  return Math.max(0, ...columns.map(({ versions }) => versions.get(row)));
}

/** Such counts may be from a sidecar that lacked the clear too. It sends those that stand again. */
function doubtRelayed(table: Table, key: number, nowMs: number): void {
  if (table.kind === "shared" || key === NONE) return;
  const { parts } = table;
  for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part)) {
    const holding = parts.holdingOf(parts.nodeOf(part));
    if (!holding.isRelayed) continue;
    parts.zeroCounts(part);
    parts.commit(part, holding, parts.endOf(part), nowMs);
    table.publish(key, -Infinity, nowMs);
  }
}

/** Leaves a key's parts nothing but the tags that stand. A count has no date. */
function zeroParts(table: SummedTable, key: number, nowMs: number): void {
  const { parts, tags } = table;
  table.peaks?.settle(key);
  for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part)) {
    parts.zeroCounts(part);
    for (const tag of tags.all)
      if (!tags.isCurrentIn(part, key, tag)) tags.writeIn(part, tag, 0, NO_NAME);
    parts.commit(part, parts.holdingOf(parts.nodeOf(part)), parts.endOf(part), nowMs);
  }
  table.publish(key, -Infinity, nowMs);
}
