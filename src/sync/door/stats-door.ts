/** The engine as the source of `stickd.stats` sees it. Unlike a `Door`, it has state: make only one. */
import { isServerKey, nameInStats, NAMING_ROLES, STATS_WIRE_NAMES } from "../../protocol/stats.js";
import type { Engine } from "../engine.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Role } from "../fleet/options.js";
import { listsOf } from "../fleet/table-lists.js";
import type { Link } from "../link/link.js";
import { StatsBinding } from "../link/stats-binding.js";
import type { Table } from "../store/catalog.js";
import { ServerCounts } from "../store/server-counts.js";
import type { TableHandle } from "./types.js";

/** Per call of `send`, for all nodes together. About a millisecond. */
const KEYS_PER_SLICE = 2048;
const MIN_KEYS_PER_NODE = 16;

export type ServerTally = Pick<
  ServerCounts,
  "isComplete" | "read" | "changedCount" | "takeChanged"
>;

export class StatsDoor {
  private readonly values = new Map<string, number>();
  private feeds: { link: Link; binding: StatsBinding }[] = [];
  private turn = 0;
  /** Counts the values of the history that were withdrawn, and how many each node has had of that. */
  private withdrawals = 0;
  private readonly swept = new WeakMap<FleetNode, number>();
  private readonly sweeping = new WeakMap<StatsBinding, number>();
  private surveyed: readonly unknown[] = [];
  private names = new Map<TableHandle, string[]>();

  constructor(private readonly engine: Engine) {}

  /** To be called before each slice of work. Returns whether any connected node has the table. */
  findReaders(): boolean {
    this.feeds = [];
    for (const link of this.engine.links) {
      for (const name of STATS_WIRE_NAMES) {
        const binding = link.peerTables.named(name)?.binding;
        if (binding instanceof StatsBinding) this.feeds.push({ link, binding });
      }
    }
    return this.feeds.length > 0;
  }

  /** What each table is called in keys. The map is the same one until a node's tables change. */
  tableNames(): ReadonlyMap<TableHandle, readonly string[]> {
    const { catalog, context } = this.engine;
    const lists = listsOf(context.fleet.nodes);
    const state = [catalog.tables, ...lists.keys()];
    const { surveyed } = this;
    if (state.length === surveyed.length && state.every((each, at) => each === surveyed[at]))
      return this.names;
    this.surveyed = state;
    // Where nodes disagree on a table's key, its name stands for the one that most of them have.
    const users = new Map<string, Map<Table, number>>();
    for (const [list, nodes] of lists) {
      for (const definition of list) {
        const table = catalog.find(definition);
        if (!table) continue;
        const own = users.get(definition.name) ?? new Map<Table, number>();
        users.set(definition.name, own.set(table, (own.get(table) ?? 0) + nodes.length));
      }
    }
    const named = new Map<Table, { name: string; role: Role }[]>();
    for (const [wireName, own] of users) {
      const [[table]] = [...own].sort((a, b) => b[1] - a[1]);
      const name = nameInStats(wireName, (other) => users.has(other));
      const { role } = catalog.assignmentOf(wireName);
      named.set(table, [...(named.get(table) ?? []), { name, role }]);
    }
    this.names = new Map();
    for (const [table, all] of named) {
      const first = NAMING_ROLES.find((role) => all.some((each) => each.role === role));
      this.names.set(
        table,
        all.filter(({ role }) => role === first).map(({ name }) => name),
      );
    }
    return this.names;
  }

  /** Counts from now until `stopCounting`. `undefined` for a table without `server_key`. */
  countServers(handle: TableHandle): ServerTally | undefined {
    const table = handle as Table;
    const cell = table.layout.cells.find(({ kind }) => kind === "serverKey");
    const source = cell && (table.kind === "shared" ? table : table.tags.tagOf(cell)?.channel);
    if (!source) return undefined;
    const { names } = this.engine.context;
    return (table.serverCounts ??= new ServerCounts(
      table.rows,
      cell.column,
      source.changes,
      names,
    ));
  }

  stopCounting(handle: TableHandle): void {
    const table = handle as Table;
    table.serverCounts?.close();
    table.serverCounts = undefined;
  }

  /** `undefined` withdraws the key. The caller limits their number and length. */
  set(key: string, value: number | undefined): void {
    if (this.values.get(key) === value) return;
    if (value !== undefined) this.values.set(key, value);
    else this.values.delete(key);
    if (value === undefined && !isServerKey(key)) this.withdrawals++;
    for (const { binding } of this.feeds) binding.owe(key);
  }

  /**
   * Sends a slice of what the nodes are owed, and withdraws whatever else they hold. So every value
   * must have been set by now.
   */
  send(nowMs: number): { hasSent: boolean; hasMore: boolean } {
    const { feeds } = this;
    const budget = Math.max(MIN_KEYS_PER_NODE, Math.floor(KEYS_PER_SLICE / feeds.length));
    let sent = 0;
    let hasMore = false;
    for (let left = feeds.length; left > 0; left--) {
      if (sent >= 2 * KEYS_PER_SLICE) return { hasSent: true, hasMore: true };
      this.turn = (this.turn + 1) % feeds.length;
      const { link, binding } = feeds[this.turn];
      const { outbox, resync } = link;
      // An old process may yet overwrite what is sent, or our counts may be older than the node's.
      if (!resync.mayRestore || resync.twin.holdsOutput(nowMs) || outbox.output.isFull) continue;
      const before = outbox.sent;
      if (binding.feed(this.values, this.sparesHistory(link, binding), budget, nowMs))
        hasMore = true;
      sent += outbox.sent - before;
      this.noteSwept(link, binding);
    }
    return { hasSent: sent > 0, hasMore };
  }

  /**
   * The other sidecar of a pair may remember more than we do. A value is its work if the node has had
   * all that we have withdrawn, and may be if it shows on the node; then `expire` ends a wrong one.
   */
  private sparesHistory({ node, resync }: Link, { definition }: StatsBinding): boolean {
    if (this.swept.get(node) === this.withdrawals) return true;
    return definition.expireMs > 0 && resync.twin.isProven;
  }

  private noteSwept({ node, resync, outbox }: Link, binding: StatsBinding): void {
    const { withdrawals } = this;
    if (this.sweeping.get(binding) === withdrawals) return;
    if (!binding.isClean || resync.learning.state !== "read") return;
    this.sweeping.set(binding, withdrawals);
    outbox.whenAcknowledged(() => this.swept.set(node, withdrawals));
  }
}
