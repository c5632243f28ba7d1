/**
 * The sync engine: takes the nodes' reports, and works out what each is owed. It does no I/O, and
 * time is an argument: whole milliseconds on a monotonic clock.
 */
import { sameDefinition, type TableDefinition } from "../protocol/definition.js";
import type { PeerListener, PeerOutput } from "../protocol/peer.js";
import { randomSeed } from "../table/hash.js";
import { Catalog, type Table } from "./catalog.js";
import type { Context } from "./context.js";
import { Eraser } from "./eraser.js";
import { Fleet, type FleetNode } from "./fleet.js";
import { Link, type LinkHost } from "./link.js";
import { releaseMemory, shareMemory } from "./memory.js";
import { findMismatches, MISMATCH_MESSAGES, type Mismatch } from "./mismatches.js";
import { Throttle, type Notice, type Notify } from "./notice.js";
import type { EngineOptions } from "./options.js";
import { ServerNames } from "./server-names.js";
import { StatusTable } from "./status-table.js";

// Together these keep one call of `work` to a few milliseconds.
const MAINTENANCE_STEPS = 2048;
const ROWS_PER_SLICE = 2048;

const HOUSEKEEPING_MS = 100;

export class Engine implements LinkHost {
  readonly context: Context;
  readonly catalog: Catalog;
  readonly notify: Notify;
  readonly eraser: Eraser;
  links: readonly Link[] = [];
  /** Counts connections made and ended. */
  linkChanges = 0;
  mismatches: readonly Mismatch[] = [];
  onForgotten: ((name: string) => void) | undefined;
  arrivedMs = Infinity;
  onPropagated: LinkHost["onPropagated"];
  private readonly statusTable: StatusTable;
  private readonly throttle: Throttle;
  private housekeepingMs = -Infinity;
  private turn = 0;
  private readonly seenEvictions = new WeakMap<object, number>();

  constructor(
    readonly options: EngineOptions,
    private readonly tell: Notify,
    random: () => number,
  ) {
    this.throttle = new Throttle(tell);
    this.notify = (notice) => this.throttle.pass(notice);
    const names = new ServerNames(() => {
      this.notify({
        level: "warn",
        code: "TOO_MANY_SERVER_NAMES",
        message: "server name dropped: the limit on names is reached, so only server_id is kept",
        fields: {},
      });
    });
    this.context = {
      fleet: new Fleet(),
      names,
      seed: randomSeed(random),
      witness: undefined,
      sharedClock: undefined,
    };
    this.catalog = new Catalog(options, this.context, this.notify);
    this.statusTable = new StatusTable(this.context.fleet, this.notify);
    this.eraser = new Eraser(this.catalog, this.context);
  }

  /**
   * Takes a connection whose handshake is done. Any older one of that name must be closed first.
   * Returns `undefined` for a new name when the fleet is at its limit.
   */
  connect(
    name: string,
    address: string,
    output: PeerOutput,
    nowMs: number,
  ): PeerListener | undefined {
    const node = this.context.fleet.admit(name);
    if (!node) return undefined;
    node.absentSinceMs = undefined;
    node.isConnected = node.isListing = true;
    this.linkChanges++;
    node.session++;
    const link = new Link(node, address, output, this, nowMs);
    this.links = [...this.links, link];
    return link;
  }

  /** Does one slice of work. Returns when to call again at the latest; input makes it due at once. */
  work(nowMs: number): number {
    if (nowMs >= this.housekeepingMs) this.keepHouse(nowMs);
    if (this.eraser.isBusy) this.eraser.work(MAINTENANCE_STEPS);
    if (this.catalog.hasUnblocked) this.survey(nowMs);
    const { tables } = this.catalog;
    const { links } = this;
    this.turn++;
    shareMemory(tables, this.options.maxMemoryBytes);
    let steps = MAINTENANCE_STEPS;
    for (let i = 0; i < tables.length && steps > 0; i++) {
      const table = tables[(i + this.turn) % tables.length];
      if (table.nextDueMs <= nowMs) steps = table.maintain(nowMs, steps);
    }
    let nextMs = this.eraser.isBusy ? nowMs : this.housekeepingMs;
    for (const link of links) {
      // A witness keeps the state somewhere, and acknowledges once that is done.
      if (!this.context.witness) link.receipt()();
      nextMs = Math.min(nextMs, link.work(ROWS_PER_SLICE / links.length, nowMs));
    }
    this.arrivedMs = Infinity;
    for (const table of tables) nextMs = Math.min(nextMs, table.nextDueMs);
    return Math.max(nextMs, nowMs);
  }

  /** Returns a function that acknowledges every update received up to now. */
  receipt(): () => void {
    const receipts = this.links.map((link) => link.receipt());
    return () => receipts.forEach((receipt) => receipt());
  }

  listed(link: Link, nowMs: number): void {
    const { node } = link;
    const { definitions } = link.attachments;
    const isNews = !sameDefinitions(node.tables, definitions);
    node.tables = definitions;
    node.isListing = false;
    if (isNews) this.survey(nowMs);
    else link.rebind(nowMs);
    for (const table of this.catalog.tables) if (table.kind === "shared") table.releaseWithheld();
  }

  closed(link: Link, nowMs: number): void {
    const { node } = link;
    this.links = this.links.filter((other) => other !== link);
    this.linkChanges++;
    node.isConnected = false;
    node.absentSinceMs = nowMs;
    node.isListing = node.tables === undefined;
    node.session++;
    // Entries that waited for its new list go by its old one.
    for (const table of this.catalog.tables) if (table.kind === "shared") table.releaseWithheld();
  }

  /** Takes an absent node's counters out of every sum. */
  forget(node: FleetNode, nowMs: number): void {
    this.catalog.forget(node);
    this.onForgotten?.(node.name);
    this.survey(nowMs);
    const fields = { peer: node.name };
    this.tell({ level: "info", code: "NODE_FORGOTTEN", message: "absent node forgotten", fields });
  }

  /** Follows a change in the nodes' table lists. */
  survey(nowMs: number): void {
    this.catalog.survey(nowMs);
    for (const link of this.links) link.rebind(nowMs);
    const known = new Set(this.mismatches.map((mismatch) => JSON.stringify(mismatch)));
    this.mismatches = findMismatches(this.context.fleet.nodes, this.catalog);
    for (const mismatch of this.mismatches) {
      if (known.has(JSON.stringify(mismatch))) continue;
      const { code, ...fields } = mismatch;
      this.tell({ level: "warn", code, message: MISMATCH_MESSAGES[code], fields });
    }
  }

  private keepHouse(nowMs: number): void {
    const { fleet } = this.context;
    const { catalog } = this;
    this.housekeepingMs = nowMs + HOUSEKEEPING_MS;
    this.throttle.advance(nowMs);
    for (const node of fleet.nodes) {
      const forgetMs = (node.absentSinceMs ?? Infinity) + this.options.forgetAfterMs;
      if (nowMs >= forgetMs && !node.isElsewhere) this.forget(node, nowMs);
    }
    this.statusTable.publish(this.links, nowMs);
    this.eraser.prune(nowMs, 8 * MAINTENANCE_STEPS);
    const settledStamp = fleet.settledStamp();
    for (const table of catalog.tables) {
      if (table.kind === "summed") table.tags.history.prune(settledStamp, MAINTENANCE_STEPS);
      releaseMemory(table);
      if (table.evictions === (this.seenEvictions.get(table) ?? 0)) continue;
      this.seenEvictions.set(table, table.evictions);
      this.notify(evictionNotice(table, this.options));
    }
    catalog.dropUnused(
      new Set(this.links.flatMap((link) => link.attachments.all.map(({ table }) => table))),
    );
  }
}

function sameDefinitions(
  known: readonly TableDefinition[] | undefined,
  listed: readonly TableDefinition[],
): boolean {
  const byName = new Map(known?.map((definition) => [definition.name, definition]));
  return (
    known?.length === listed.length &&
    listed.every((definition) => {
      const other = byName.get(definition.name);
      return other !== undefined && sameDefinition(other, definition);
    })
  );
}

function evictionNotice({ identity, mayGrow, maxEntries }: Table, options: EngineOptions): Notice {
  const [table, level] = [identity.name, "warn"] as const;
  if (mayGrow) {
    const message = "table is at its cap: entries nearest their end are evicted";
    return { level, code: "TABLE_FULL", message, fields: { table, maxEntries } };
  }
  const message = "the tables are at their limit on memory: entries nearest their end are evicted";
  return {
    level,
    code: "MEMORY_FULL",
    message,
    fields: { table, limitBytes: options.maxMemoryBytes },
  };
}
