/**
 * The sync engine: takes the nodes' reports, and works out what each is owed. It does no I/O, and
 * time is an argument: whole milliseconds on a monotonic clock.
 */
import type { PeerListener, PeerOutput } from "../protocol/peer.js";
import { randomSeed } from "../table/hash.js";
import {
  dropForgotten,
  hasTooLongLists,
  leastMissed,
  retireAbsent,
  trimLists,
} from "./store/absentees.js";
import { Catalog, type Table } from "./store/catalog.js";
import type { Context } from "./store/context.js";
import { FIRST_OFFSET_MS } from "./fleet/clock.js";
import { Adoption } from "./merge/adoption.js";
import { endTimedTags, retirePart } from "./merge/changes.js";
import { heldByAnyone } from "./merge/pasts.js";
import { Eraser } from "./merge/eraser.js";
import { Fleet, type FleetNode } from "./fleet/fleet.js";
import { Link, type LinkHost } from "./link/link.js";
import { releaseMemory, shareMemory } from "./store/memory.js";
import { findMismatches, MISMATCH_MESSAGES, type Mismatch } from "./store/mismatches.js";
import { Throttle, type Notice, type Notify } from "../notice.js";
import type { EngineOptions } from "./fleet/options.js";
import { ServerNames } from "./values/server-names.js";
import { StatusTable } from "./link/status-table.js";
import { findList, isSameList, MANY_TABLES } from "./fleet/table-lists.js";

// Together these keep one call of `work` to about a millisecond.
const MAINTENANCE_STEPS = 512;
const ROWS_PER_SLICE = 512;
/** Per housekeeping, of what is no longer needed. */
const PRUNED_RECORDS = 16_384;

const HOUSEKEEPING_MS = 100;
/** Between two attempts to bind the tables that a limit keeps out. */
const RETRY_MS = 1000;

export class Engine implements LinkHost {
  readonly context: Context;
  readonly catalog: Catalog;
  readonly notify: Notify;
  readonly eraser: Eraser;
  links: readonly Link[] = [];
  /** Counts connections made and ended. */
  linkChanges = 0;
  onForgotten: ((name: string) => void) | undefined;
  arrivedMs = Infinity;
  batchMs = -Infinity;
  onPropagated: LinkHost["onPropagated"];
  private readonly statusTable: StatusTable;
  private readonly throttle: Throttle;
  private housekeepingMs = -Infinity;
  private retryMs = -Infinity;
  private trimmedAtLinkChanges = 0;
  private foundMismatches: readonly Mismatch[] = [];
  private hasNewLists = false;
  private hasJustListed = false;
  private hasPutOffChore = false;
  /** What is left of a round of housekeeping. */
  private chores: ((nowMs: number) => void)[] = [];
  private turn = 0;
  private slicedStamp = 0;
  private slicedMs = Infinity;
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
      clock: { offsetMs: FIRST_OFFSET_MS },
    };
    this.catalog = new Catalog(options, this.context, this.notify, {
      ownPartEnds: (table, part, nowMs) => endTimedTags(table, part, this.context, nowMs),
      partLeaves: (table, part, node) => retirePart(table, part, node, this.context),
    });
    this.statusTable = new StatusTable(this.context.fleet, this.notify);
    this.eraser = new Eraser(this.catalog, this.context);
  }

  /** How often each warning has come up, logged or not. */
  get warnings(): ReadonlyMap<string, number> {
    return this.throttle.counts;
  }

  /** Whether a ban, an assignment, a clear or a sum that climbs fast waits for `work`. */
  get isUrgent(): boolean {
    const { stamp, hasFastClimb } = this.context.fleet;
    return hasFastClimb || stamp !== this.slicedStamp;
  }

  get mismatches(): readonly Mismatch[] {
    this.compareLists();
    return this.foundMismatches;
  }

  /**
   * Takes a connection whose handshake is done. Any older one of that name must be closed first.
   * Returns `undefined` for a new name when the fleet is at its limit and no node is absent.
   */
  connect(
    name: string,
    address: string,
    output: PeerOutput,
    nowMs: number,
  ): PeerListener | undefined {
    const { fleet } = this.context;
    if (fleet.isFull && !fleet.named(name)) this.displaceNode(nowMs);
    const node = fleet.admit(name);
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
    for (const link of this.links) if (link.hasListDue(nowMs)) this.listed(link, nowMs);
    this.doChores(nowMs);
    if (this.eraser.isBusy) this.eraser.work(MAINTENANCE_STEPS, nowMs);
    if (this.catalog.hasUnblocked) this.survey(nowMs);
    this.catalog.advanceMoves(MAINTENANCE_STEPS, nowMs);
    const { tables } = this.catalog;
    const { links } = this;
    this.turn++;
    shareMemory(tables, this.options.maxMemoryBytes, nowMs);
    let steps = MAINTENANCE_STEPS;
    for (let i = 0; i < tables.length && steps > 0; i++) {
      const table = tables[(i + this.turn) % tables.length];
      if (table.nextDueMs <= nowMs) steps = table.maintain(nowMs, steps);
    }
    let nextMs = this.hasWorkLeft ? nowMs : this.housekeepingMs;
    // So that a turn costs no more for the tables of every node in which nothing happens.
    const busy = tables.filter((table) => table.isBusy(nowMs));
    this.noteArrivals(nowMs);
    for (const link of links) {
      // A listener keeps the state somewhere, and acknowledges once that is done.
      if (!this.catalog.listener) link.receipt()();
      nextMs = Math.min(nextMs, link.work(busy, ROWS_PER_SLICE / links.length, nowMs));
    }
    if (this.arrivedMs < Infinity) this.batchMs = nowMs;
    this.arrivedMs = Infinity;
    this.slicedStamp = this.context.fleet.stamp;
    this.context.fleet.hasFastClimb = false;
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
    const { definitions } = link.peerTables;
    node.isListing = link.hasLateTables = false;
    this.hasJustListed = true;
    const known = node.tables ? undefined : findList(this.context.fleet.nodes, definitions);
    if (known) {
      // One more node with a known list changes no role, and can only share in a mismatch.
      node.tables = known;
      this.hasNewLists ||= this.foundMismatches.length > 0;
    } else if (!isSameList(node.tables, definitions)) {
      node.tables = definitions;
      this.survey(nowMs);
    }
    link.rebind(nowMs);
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
    this.remove(node);
    this.survey(nowMs);
  }

  /** Follows a change in the nodes' table lists. */
  survey(nowMs: number): void {
    const unlisted = new Set<string>();
    for (const { isListed, hasLateTables, peerTables } of this.links) {
      if (!isListed || hasLateTables) for (const name of peerTables.names) unlisted.add(name);
    }
    this.hasNewLists = true;
    const hasChanged = this.catalog.survey(unlisted, (from, to) => {
      this.eraser.handOver(from, to);
      return new Adoption(from, to, this.context, nowMs);
    });
    this.catalog.advanceMoves(MAINTENANCE_STEPS, nowMs);
    if (hasChanged) for (const link of this.links) link.rebind(nowMs);
  }

  private get hasWorkLeft(): boolean {
    return this.eraser.isBusy || this.catalog.moves.size > 0 || this.chores.length > 0;
  }

  /** With many tables, a slice does one chore, or has taken a list instead. */
  private doChores(nowMs: number): void {
    if (nowMs >= this.housekeepingMs && this.chores.length === 0) {
      this.housekeepingMs = nowMs + HOUSEKEEPING_MS;
      this.chores = [
        () => this.catalog.followLists(),
        (atMs) => this.keepHouse(atMs),
        (atMs) => this.reclaim(atMs),
        (atMs) => this.admitWaiting(atMs),
        () => this.compareLists(),
      ];
    }
    const isLarge = this.catalog.tables.length > MANY_TABLES;
    this.hasPutOffChore = isLarge && this.hasJustListed && !this.hasPutOffChore;
    this.hasJustListed = false;
    if (this.hasPutOffChore) return;
    for (const chore of this.chores.splice(0, isLarge ? 1 : Infinity)) chore(nowMs);
  }

  private remove(node: FleetNode): void {
    this.catalog.forget(node);
    this.onForgotten?.(node.name);
    const fields = { peer: node.name };
    this.tell({ level: "info", code: "NODE_FORGOTTEN", message: "absent node forgotten", fields });
  }

  private warnOfCounts({ id, name: peer }: FleetNode, nowMs: number): void {
    const table = this.catalog.tables.find(
      (own) => own.kind === "summed" && own.turnover.hasCounts(id, nowMs),
    );
    if (!table) return;
    this.notify({
      level: "warn",
      code: "COUNTS_FORGOTTEN",
      message: "a forgotten node's counts leave the sums before they expire: see --keep-counts",
      fields: { peer, table: table.identity.name },
    });
  }

  /** A row that is older than its arrival has not been sent to the nodes that had all of its time. */
  private noteArrivals(nowMs: number): void {
    let touchedMs = Infinity;
    for (const { arrivals } of this.catalog.tables)
      touchedMs = Math.min(touchedMs, arrivals.take());
    if (touchedMs < this.slicedMs)
      for (const node of this.context.fleet.nodes) node.positions.owe(touchedMs);
    this.slicedMs = nowMs;
  }

  private displaceNode(nowMs: number): void {
    const node = leastMissed(this.context.fleet, this.catalog);
    if (!node) return;
    this.warnOfCounts(node, nowMs);
    this.forget(node, nowMs);
    this.notify({
      level: "warn",
      code: "NODE_DISPLACED",
      message: "absent node forgotten early: the limit on nodes or on their lists is reached",
      fields: { peer: node.name },
    });
  }

  /** Only a report, so it waits until it is asked for, and then covers any number of surveys. */
  private compareLists(): void {
    if (!this.hasNewLists) return;
    this.hasNewLists = false;
    const known = new Set(this.foundMismatches.map((mismatch) => JSON.stringify(mismatch)));
    this.foundMismatches = findMismatches(this.context.fleet.nodes, this.catalog);
    for (const mismatch of this.foundMismatches) {
      if (known.has(JSON.stringify(mismatch))) continue;
      const { code, ...fields } = mismatch;
      this.notify({ level: "warn", code, message: MISMATCH_MESSAGES[code], fields });
    }
  }

  /** Frees what has gone. */
  private reclaim(nowMs: number): void {
    const { fleet } = this.context;
    const { catalog } = this;
    const retired = retireAbsent(fleet, catalog, this.options.forgetAfterMs, nowMs);
    for (const node of retired) {
      this.warnOfCounts(node, nowMs);
      this.remove(node);
    }
    if (retired.length > 0) this.survey(nowMs);
    dropForgotten(fleet, catalog, this.options.forgetAfterMs, nowMs);
    catalog.dropUnused();
    if (this.trimmedAtLinkChanges !== this.linkChanges) {
      this.trimmedAtLinkChanges = this.linkChanges;
      if (trimLists(fleet, catalog)) this.survey(nowMs);
      while (hasTooLongLists(fleet)) this.displaceNode(nowMs);
    }
  }

  /** Gives what room there is to the tables that wait for it. */
  private admitWaiting(nowMs: number): void {
    const { catalog } = this;
    const waiting = this.links.filter((link) => link.isListed && link.peerTables.refused > 0);
    if (waiting.length === 0 || nowMs < this.retryMs) return;
    // Nodes mostly wait for the same tables, so each makes room only for what it still lacks.
    for (const link of waiting) {
      const lacking = link.peerTables.lacking();
      if (lacking === 0 || catalog.makeRoom(lacking)) link.rebind(nowMs);
    }
    // Tables that there is room for are let in a few at a time.
    this.retryMs = catalog.hasRoom ? nowMs : nowMs + RETRY_MS;
  }

  private keepHouse(nowMs: number): void {
    const { fleet } = this.context;
    const { catalog } = this;
    fleet.startMs = Math.min(fleet.startMs, nowMs);
    this.throttle.advance(nowMs);
    this.statusTable.publish(this.links, nowMs);
    this.eraser.prune(nowMs, PRUNED_RECORDS);
    releaseMemory(catalog.tables, this.options.maxMemoryBytes, nowMs);
    let isHeld: ReturnType<typeof heldByAnyone> | undefined;
    for (const table of catalog.tables) {
      if (table.history.rows.count > 0) {
        isHeld ??= heldByAnyone(fleet, this.context.clock.offsetMs);
        table.history.prune(isHeld, PRUNED_RECORDS);
      }
      if (table.evictions === (this.seenEvictions.get(table) ?? 0)) continue;
      this.seenEvictions.set(table, table.evictions);
      this.notify(evictionNotice(table, this.options));
    }
  }
}

function evictionNotice({ identity, room, maxEntries }: Table, options: EngineOptions): Notice {
  const [table, level] = [identity.name, "warn"] as const;
  if (room.rows === Infinity) {
    const message = "table is at its cap: the lightest entries are evicted";
    return { level, code: "TABLE_FULL", message, fields: { table, maxEntries } };
  }
  const message = "the tables are at their limit on memory: the lightest entries are evicted";
  return {
    level,
    code: "MEMORY_FULL",
    message,
    fields: { table, limitBytes: options.maxMemoryBytes },
  };
}
