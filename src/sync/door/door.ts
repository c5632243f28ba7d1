/**
 * The engine as the commands, the metrics, import and export see it. A door has no state of its
 * own. Its handles are the engine's tables and nodes, under types that hide their insides.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Engine } from "../engine.js";
import type { FleetNode } from "../fleet/fleet.js";
import { Roles, type Assignment } from "../fleet/roles.js";
import type { Link } from "../link/link.js";
import type { Table } from "../store/catalog.js";
import { memoryOfAll } from "../store/memory.js";
import type { Mismatch } from "../store/mismatches.js";
import { fieldsOf } from "../values/layout.js";
import { lifeOf } from "../values/lifetime.js";
import { Reader, sliceOf } from "./reading.js";
import type { ConnectionStatus, Mark, NodeHandle, NodeRecord, NodeStatus } from "./types.js";
import type { Presence, TableHandle, TableRecord, TableTraffic } from "./types.js";
import type { Traffic, ValueRecord } from "./types.js";
import { clear, Import, plainLocalsWith, setKeys } from "./writing.js";

const tableOf = (handle: TableHandle): Table => handle as Table;
// eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- the door made the handle from one
const nodeOf = (handle: NodeHandle): FleetNode => handle as FleetNode;

function mayOwe(table: Table): boolean {
  const logs = table.kind === "shared" ? [table] : [table, ...table.tags.channels];
  return logs.some(({ changes }) => !changes.isRead);
}

function resyncOf(link: Link): ConnectionStatus["resync"] {
  if (link.isInSync) return "finished";
  if (!link.isListed) return "learning";
  return link.resync.hasFinished ? "teaching" : "waiting";
}

export class Door {
  constructor(private readonly engine: Engine) {}

  // Nodes

  describeNodes(): NodeStatus[] {
    return [...this.engine.context.fleet.nodes].map((node) => ({
      handle: node,
      name: node.name,
      tables: node.tables,
      presence: this.presenceOf(node),
      absentSinceMs: node.isElsewhere ? undefined : node.absentSinceMs,
      lastUpdateMs: node.lastUpdateMs,
    }));
  }

  findNode(name: string): NodeHandle | undefined {
    return this.engine.context.fleet.named(name);
  }

  presenceOf(node: NodeHandle): Presence {
    const { isConnected, isElsewhere } = nodeOf(node);
    return isConnected ? "here" : isElsewhere ? "elsewhere" : "absent";
  }

  describeConnections(): Map<string, ConnectionStatus> {
    return this.byNodeName((link) => ({
      sinceMs: link.sinceMs,
      resync: resyncOf(link),
      tableCount: link.peerTables.all.length,
    }));
  }

  /** Counting what is unsent stops at `limit`, for each table of each connection. */
  trafficByTable(limit: number): Map<string, TableTraffic[]> {
    return this.byNodeName(({ peerTables, outbox }) =>
      peerTables.all.map(({ inbox: { definition, received }, role, binding }) => ({
        name: definition.name,
        role,
        received,
        unsent: binding.backlog(limit),
        ...outbox.countsFor(definition.name),
      })),
    );
  }

  /** Counting what is unsent stops at `limit`, for each connection. */
  traffic(limit: number): Map<string, Traffic> {
    // Most tables owe no node anything, which is cheaper to ask each table than each binding.
    const owing = this.engine.catalog.tables.filter(mayOwe);
    return this.byNodeName(({ peerTables, received, outbox: { sent, acknowledged } }) => ({
      received,
      sent,
      unsent: owing
        .flatMap((table) => peerTables.of(table))
        .reduce((sum, { binding }) => sum + binding.backlog(limit - sum), 0),
      unacknowledged: sent - acknowledged,
    }));
  }

  // Tables

  /** Oldest first. A table leaves when it is empty and unused, or when its role changes. */
  get tables(): readonly TableHandle[] {
    return this.engine.catalog.tables;
  }

  get mismatches(): readonly Mismatch[] {
    return this.engine.mismatches;
  }

  describeMemory(): { usedBytes: number; limitBytes: number } {
    const { catalog, options } = this.engine;
    return { usedBytes: memoryOfAll(catalog.tables), limitBytes: options.maxMemoryBytes };
  }

  /** The stored table that a node's table belongs to, if there is one. */
  findTable(definition: TableDefinition): TableHandle | undefined {
    return this.engine.catalog.find(definition);
  }

  describeTable(handle: TableHandle): TableRecord {
    const table = tableOf(handle);
    const { kind, identity, layout } = table;
    const hasRelayed = table.kind === "shared" && table.hasRelayed;
    return { kind, identity, fields: fieldsOf(layout.cells), hasRelayed };
  }

  /** What `maxEntries` is held against: in a summed table, the most parts that any node has. */
  fillOf(handle: TableHandle): number {
    const table = tableOf(handle);
    if (table.kind === "shared") return table.size;
    return Math.max(0, ...[...table.parts.holdings.values()].map(({ ends }) => ends.size));
  }

  assignmentOf(name: string): Assignment {
    return this.engine.catalog.assignmentOf(name);
  }

  /** The roles that tables would have if these nodes were imported. */
  assignmentsWith(nodes: readonly NodeRecord[]): (name: string) => Assignment {
    const { catalog, context, options } = this.engine;
    const roles = new Roles(options);
    roles.plainLocals = plainLocalsWith(this.engine, nodes);
    roles.survey(
      [...context.fleet.nodes, ...nodes].map(({ tables = [] }) => tables.map(({ name }) => name)),
    );
    return (name) => {
      const assignment = roles.roleOf(name);
      const staysShared = assignment.role === "local" && catalog.isBlocked(name);
      return staysShared ? { role: "shared", stem: name } : assignment;
    };
  }

  read(table: TableHandle): Reader {
    return new Reader(tableOf(table), this.engine.context);
  }

  // Changes

  /** Whether a table that has become a local one still lacks some of its entries. */
  get isMoving(): boolean {
    return this.engine.catalog.moves.size > 0;
  }

  /** Whether the table, or any, is still being cleared or moved into. Nothing may be written then. */
  isEmptying(table?: TableHandle): boolean {
    const { eraser, catalog } = this.engine;
    if (!table) return eraser.isBusy || this.isMoving;
    return eraser.isEmptying(tableOf(table)) || catalog.moves.has(tableOf(table));
  }

  /**
   * Tags replace the fleet's. In a summed table a count becomes stickd's own part, which adds to the
   * nodes'. An `expireMs` of 0 is for never. Unless it `isTimed`, a tag lasts as long as its key.
   */
  set(
    table: TableHandle,
    key: Buffer,
    values: readonly ValueRecord[],
    life: { expireMs: number; isTimed: boolean },
    nowMs: number,
  ): Mark {
    return this.setAll(table, [key], values, life, nowMs);
  }

  /** As `set`, for each of the keys. */
  setAll(
    table: TableHandle,
    keys: readonly Buffer[],
    values: readonly ValueRecord[],
    { expireMs, isTimed }: { expireMs: number; isTimed: boolean },
    nowMs: number,
  ): Mark {
    const endMs = nowMs + lifeOf(expireMs);
    return setKeys(this.engine, tableOf(table), keys, values, endMs, isTimed, nowMs);
  }

  /** Clears each of the keys. The mark is for all of `marked`, and for every clear so far. */
  clearAll(
    table: TableHandle,
    keys: readonly Buffer[],
    marked: readonly TableHandle[],
    nowMs: number,
  ): Mark {
    for (const key of keys) this.engine.eraser.clearKey(tableOf(table), sliceOf(key), nowMs);
    return this.clear(marked, new Map(), nowMs);
  }

  /** Clears the key that `keys` has for each table, if any. Without `keys`, the whole tables. */
  clear(
    tables: readonly TableHandle[],
    keys: ReadonlyMap<TableHandle, Buffer> | undefined,
    nowMs: number,
  ): Mark {
    return clear(this.engine, tables.map(tableOf), keys, nowMs);
  }

  /** Takes an absent node's counters out of every sum. */
  forget(node: NodeHandle, nowMs: number): void {
    this.engine.forget(nodeOf(node), nowMs);
  }

  newImport(): Import {
    return new Import(this.engine);
  }

  private byNodeName<T>(describe: (link: Link) => T): Map<string, T> {
    return new Map(this.engine.links.map((link) => [link.node.name, describe(link)]));
  }
}
