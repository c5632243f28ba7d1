/** Clears keys and whole tables on an operator's word, here and then on every node. */
import type { KeySlice } from "../../table/key-index.js";
import { NONE, Scan } from "../../table/rows.js";
import type { Catalog, Table } from "../store/catalog.js";
import { Clears, type Wipe } from "../store/clears.js";
import type { Context } from "../store/context.js";
import type { FleetNode } from "../fleet/fleet.js";
import { lifeOf } from "../values/lifetime.js";
import { outgoing } from "../link/outbox.js";
import { listsOf } from "../fleet/table-lists.js";

interface Job {
  readonly wipe: Wipe;
  readonly scan: Scan;
}

/** A clear as it passes between sidecars. */
type Order = Pick<Wipe, "endMs" | "version">;

export class Eraser {
  private lastVersion = 0;
  /** Tables that are being emptied, in slices. Nothing else writes to them meanwhile. */
  private readonly jobs = new Map<Table, Job>();

  constructor(
    private readonly catalog: Catalog,
    private readonly context: Context,
  ) {}

  get isBusy(): boolean {
    return this.jobs.size > 0;
  }

  isEmptying(table: Table): boolean {
    return this.jobs.has(table);
  }

  clearsOf(table: Table): Clears {
    return (table.clears ??= new Clears(table.identity, this.context));
  }

  /** Drops the nodes' reports of the key until they have been sent its state. Returns the stamp. */
  overrule(table: Table, key: KeySlice, nowMs: number): number {
    const stamp = ++this.context.fleet.stamp;
    this.clearsOf(table).add(key, stamp, this.endOfClear(table, nowMs));
    return stamp;
  }

  /** Returns the stamp: the clear is complete for a node once its `clearedStamp` reaches it. */
  clearKey(
    table: Table,
    key: KeySlice,
    nowMs: number,
    order = this.newOrder(table, nowMs),
  ): number {
    table.index.select(key);
    const row = table.index.find();
    if (row !== NONE) table.remove(row);
    const stamp = ++this.context.fleet.stamp;
    this.clearsOf(table).add(key, stamp, order.endMs, order.version);
    return stamp;
  }

  /** As `clearKey`, for all keys. */
  clearTable(table: Table, nowMs: number, order = this.newOrder(table, nowMs)): number {
    const wipe = { ...order, stamp: ++this.context.fleet.stamp };
    this.clearsOf(table).wipe = wipe;
    this.empty(table, wipe);
    return wipe.stamp;
  }

  /** Also takes up a wipe that a restart interrupted. */
  empty(table: Table, wipe: Wipe): void {
    this.jobs.set(table, { wipe, scan: new Scan(table.rows) });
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

  work(budget: number): void {
    let left = budget;
    for (const [table, { wipe, scan }] of this.jobs) {
      for (; left > 0 && !scan.isDone; left--) {
        const row = scan.next();
        if (row === NONE) break;
        table.index.readKey(row, outgoing);
        this.clearsOf(table).add(outgoing, wipe.stamp, wipe.endMs);
        table.remove(row);
      }
      if (scan.isDone) this.jobs.delete(table);
    }
  }

  /** Forgets the clears that are complete everywhere or have run out. */
  prune(nowMs: number, limit: number): void {
    for (const table of this.catalog.tables) {
      if (!table.clears || this.jobs.has(table)) continue;
      const marks = this.nodesWith(table).map((node) => node.clearedStamp);
      table.clears.prune(Math.min(...marks), nowMs, limit);
      if (table.clears.isEmpty) table.clears = undefined;
    }
  }

  private newOrder(table: Table, nowMs: number): Order {
    const version = this.context.sharedClock?.() ?? 0;
    this.lastVersion = version && Math.max(version, this.lastVersion + 1);
    return { endMs: this.endOfClear(table, nowMs), version: this.lastVersion };
  }

  /** By then whatever a node held at the time of the clear has expired. */
  private endOfClear(table: Table, nowMs: number): number {
    let lifeMs = 0;
    for (const { expireMs } of this.catalog.definitionsOf(table)) {
      lifeMs = Math.max(lifeMs, lifeOf(expireMs));
    }
    return nowMs + (lifeMs || lifeOf(0));
  }
}
