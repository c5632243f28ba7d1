/** The tables that the engine stores, and which of them each of a node's tables belongs to. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Context, TableIdentity } from "./context.js";
import type { FleetNode } from "../fleet/fleet.js";
import { isTagKind, MAX_CELLS } from "../values/layout.js";
import { bytesToWiden, memoryOfAll } from "./memory.js";
import type { Move } from "./move.js";
import type { Notify } from "../../notice.js";
import type { EngineOptions, Role } from "../fleet/options.js";
import { Roles, type Assignment } from "../fleet/roles.js";
import { SharedTable } from "./shared-table.js";
import { SummedTable, type PartRules } from "./summed-table.js";
import { listsOf } from "../fleet/table-lists.js";

export type Table = SharedTable | SummedTable;

/** Keeps the state somewhere. It is told just before a table or a node goes. */
export interface StoreListener {
  tableOpened(table: Table): void;
  tableDropped(table: Table): void;
  nodeForgotten(node: FleetNode): void;
  /** Comes in each slice of work, while the rows that have changed are in the processor's cache. */
  changed(tables: readonly Table[], nowMs: number): void;
}

export const MAX_TABLES = 2048;

/** So many of the oldest tables never give way, however many new ones a peer defines. */
const KEPT_TABLES = MAX_TABLES / 2;

function idOf(kind: Table["kind"], { name, keyType, keySize }: TableIdentity): string {
  return `${kind} ${keyType} ${keySize} ${name}`;
}

export class Catalog {
  readonly roles: Roles;
  /** `open` makes no table past this. */
  maxTables = MAX_TABLES;
  listener: StoreListener | undefined;
  /** By the table that gains the entries. */
  readonly moves = new Map<Table, Move>();
  private isFollowed = true;
  private listed: readonly Table[] | undefined;
  private readonly sharedByName = new Map<string, readonly SharedTable[]>();
  /** How many of the connections' tables are bound to each. */
  private readonly users = new Map<Table, number>();
  private definitionsById: Map<string, TableDefinition[]> | undefined;
  private readonly byId = new Map<string, Table>();
  /** Tables that should be local, and stay shared because their entries were relayed. */
  private blocked = new Set<string>();

  constructor(
    private readonly options: EngineOptions,
    private readonly context: Context,
    private readonly notify: Notify,
    private readonly rules: PartRules,
  ) {
    this.roles = new Roles(options);
  }

  /** Oldest first. */
  get tables(): readonly Table[] {
    return (this.listed ??= [...this.byId.values()]);
  }

  /** Whether a table has become free to be local, so that `survey` is due. */
  get hasUnblocked(): boolean {
    return this.blocked.size > 0 && [...this.blocked].some((name) => !this.isRelayed(name));
  }

  isBlocked(name: string): boolean {
    return this.blocked.has(name);
  }

  assignmentOf(name: string): Assignment {
    const assignment = this.roles.roleOf(name);
    const staysShared = assignment.role === "local" && this.isRelayed(name);
    return staysShared ? { role: "shared", stem: name } : assignment;
  }

  /** Returns `undefined` for an ignored table, and past the limit on tables or on memory. */
  tableFor(definition: TableDefinition): Table | undefined {
    const { role, stem } = this.assignmentOf(definition.name);
    if (role === "ignored") return undefined;
    const { keyType, keySize } = definition;
    const kind = role === "shared" ? "shared" : "summed";
    const table = this.open(kind, { name: stem, keyType, keySize });
    if (!table) {
      this.notify({
        level: "warn",
        code: "TABLE_LIMIT_REACHED",
        message: "table ignored: the limit on tables is reached",
        fields: { table: definition.name, limit: MAX_TABLES },
      });
      return undefined;
    }
    if (!this.hasRoomFor(table, definition, role)) return undefined;
    const { maxEntries, persist = true } = this.roles.settingsOf(definition.name);
    this.follow(table, definition, role);
    table.isPersistent = persist;
    if (maxEntries !== undefined) table.maxEntries = maxEntries;
    return table;
  }

  /** The stored table that a node's table belongs to, if there is one. */
  find(definition: TableDefinition): Table | undefined {
    return this.byId.get(this.idFor(definition));
  }

  /** The nodes' tables that belong to a stored one, as of the last survey. */
  definitionsOf(table: Table): readonly TableDefinition[] {
    if (!this.definitionsById) {
      this.definitionsById = new Map();
      for (const definition of [...listsOf(this.context.fleet.nodes).keys()].flat()) {
        const id = this.idFor(definition);
        const definitions = this.definitionsById.get(id) ?? [];
        definitions.push(definition);
        this.definitionsById.set(id, definitions);
      }
    }
    return this.definitionsById.get(idOf(table.kind, table.identity)) ?? [];
  }

  countLacking(definitions: readonly TableDefinition[]): number {
    const ids = definitions.map((definition) => this.idFor(definition));
    return new Set(ids.filter((id) => id !== "" && !this.byId.has(id))).size;
  }

  /** Counts a binding that is made, or closed. */
  use(table: Table, change: 1 | -1): void {
    const count = (this.users.get(table) ?? 0) + change;
    if (count > 0) this.users.set(table, count);
    else this.users.delete(table);
  }

  open(kind: Table["kind"], identity: TableIdentity): Table | undefined {
    const id = idOf(kind, identity);
    let table = this.byId.get(id);
    if (!table && this.byId.size < this.maxTables) {
      // The disk could not tell the new table from the one that is leaving.
      for (const move of this.moves.values())
        if (idOf("shared", move.from.identity) === id) this.finish(move);
      const Kind = kind === "shared" ? SharedTable : SummedTable;
      table = new Kind(identity, this.options.maxEntries, this.context);
      this.byId.set(id, table);
      this.listed = undefined;
      const { name } = identity;
      if (table.kind === "shared")
        this.sharedByName.set(name, [...(this.sharedByName.get(name) ?? []), table]);
      else table.rules = this.rules;
      this.isFollowed = false;
      this.listener?.tableOpened(table);
    }
    return table;
  }

  /**
   * Works the roles out anew from the nodes' table lists. Returns whether that changes where the
   * updates of a listed table go, or of one of the `unlisted`. A shared table that turns out to
   * be a local one is given to `adopt`.
   */
  survey(
    unlisted: ReadonlySet<string>,
    adopt: (from: SharedTable, to: SummedTable) => Move,
  ): boolean {
    const lists = [...listsOf(this.context.fleet.nodes).keys()].map((list) =>
      list.map(({ name }) => name),
    );
    const before = new Map<string, Assignment>();
    for (const names of [unlisted, ...lists]) {
      for (const name of names) before.set(name, this.roles.roleOf(name));
    }
    this.roles.survey(lists);
    this.definitionsById = undefined;
    this.isFollowed = false;
    let hasChanged = false;
    for (const [name, old] of before) {
      const { role, stem } = this.roles.roleOf(name);
      hasChanged ||= role !== old.role || stem !== old.stem;
    }
    const blocked = new Set<string>();
    for (const table of this.tables) {
      if (table.kind !== "shared") continue;
      const { role, stem } = this.roles.roleOf(table.identity.name);
      if (role !== "local") continue;
      if (this.isRelayed(table.identity.name)) blocked.add(table.identity.name);
      else {
        hasChanged = true;
        this.unlist(table);
        const summed = this.open("summed", { ...table.identity, name: stem });
        if (summed?.kind === "summed") {
          const earlier = this.moves.get(summed);
          if (earlier) this.finish(earlier);
          this.moves.set(summed, adopt(table, summed));
          this.use(summed, 1);
        } else this.listener?.tableDropped(table);
      }
    }
    hasChanged ||= [...blocked].some((name) => !this.blocked.has(name));
    this.blocked = blocked;
    return hasChanged;
  }

  /** Moves at most `budget` rows out of the tables that were shared. */
  advanceMoves(budget: number, nowMs: number): void {
    let left = budget;
    for (const move of this.moves.values()) {
      left = move.work(left, nowMs);
      if (move.isDone) this.end(move);
    }
  }

  /** Whether the table's entries are being moved out of it. */
  isLeaving(table: Table): boolean {
    return this.moves.size > 0 && [...this.moves.values()].some(({ from }) => from === table);
  }

  /** Gives every table what follows from the nodes' lists, which those of absent nodes need too. */
  followLists(): void {
    if (this.isFollowed) return;
    this.isFollowed = true;
    for (const table of this.tables) {
      for (const definition of this.definitionsOf(table))
        this.follow(table, definition, this.assignmentOf(definition.name).role);
    }
  }

  forget(node: FleetNode): void {
    this.listener?.nodeForgotten(node);
    this.context.fleet.remove(node);
    for (const table of this.tables) {
      if (table.kind === "summed") table.turnover.forget(node);
      else table.releaseWithheld();
    }
  }

  /** Frees the tables that are empty and that no connection uses. */
  dropUnused(): void {
    for (const table of this.tables) {
      if (table.size === 0 && !table.clears && !this.users.has(table)) this.drop(table);
    }
  }

  /**
   * Tries to make room for `count` new tables, from the newest that no connection uses. Their entries
   * may never expire, and would keep a live node's tables out for good. Returns whether there is any.
   */
  makeRoom(count: number): boolean {
    const { tables } = this;
    for (let at = tables.length - 1; at >= KEPT_TABLES; at--) {
      const table = tables[at];
      if (this.byId.size + count <= MAX_TABLES) break;
      if (this.users.has(table) || table.clears) continue;
      this.drop(table);
      this.notify({
        level: "warn",
        code: "TABLE_DISPLACED",
        message: "unused table dropped: the limit on tables is reached, and a node needs the room",
        fields: { table: table.identity.name, entries: table.size, limit: MAX_TABLES },
      });
    }
    return this.byId.size < MAX_TABLES;
  }

  drop(table: Table): void {
    const move = this.moves.get(table);
    if (move) this.end(move);
    this.listener?.tableDropped(table);
    this.unlist(table);
  }

  private finish(move: Move): void {
    move.work(Infinity);
    this.end(move);
  }

  private end({ from, to }: Move): void {
    this.moves.delete(to);
    this.use(to, -1);
    this.listener?.tableDropped(from);
  }

  private unlist(table: Table): void {
    const { name } = table.identity;
    this.byId.delete(idOf(table.kind, table.identity));
    this.listed = undefined;
    const namesakes = this.sharedByName.get(name)?.filter((other) => other !== table) ?? [];
    if (namesakes.length > 0) this.sharedByName.set(name, namesakes);
    else this.sharedByName.delete(name);
  }

  private follow(table: Table, { name, expireMs }: TableDefinition, role: Role): void {
    if (role === "local" || role === "shared") table.arrivals.noteExpire(expireMs);
    if (table.kind === "summed") table.keepsCounts = this.roles.settingsOf(name).keepCounts;
  }

  /** An ignored table gets an ID that no stored one has. */
  private idFor({ name, keyType, keySize }: TableDefinition): string {
    const { role, stem } = this.assignmentOf(name);
    if (role === "ignored") return "";
    return idOf(role === "shared" ? "shared" : "summed", { name: stem, keyType, keySize });
  }

  /** New values widen every row at once, which no eviction could make up for. */
  private hasRoomFor(table: Table, { name, fields }: TableDefinition, role: Role): boolean {
    if (table.size === 0) return true;
    const takesRates = table.layout.cells.length < MAX_CELLS;
    const isInput = role === "local" || role === "shared";
    const { carrier } = this.roles.settingsOf(name);
    const missing = table.layout.countMissing(
      fields.filter(({ type }) =>
        isInput
          ? type.kind !== "rate" || takesRates
          : isTagKind(type.kind) && type !== carrier?.type,
      ),
    );
    if (missing === 0) return true;
    const limitBytes = this.options.maxMemoryBytes;
    if (memoryOfAll(this.tables) + bytesToWiden(table, missing) <= limitBytes) return true;
    this.notify({
      level: "warn",
      code: "TABLE_TOO_WIDE",
      message: "a node's table is ignored: its new fields would pass the limit on memory",
      fields: { table: name, values: missing, limitBytes },
    });
    return false;
  }

  private isRelayed(name: string): boolean {
    return this.sharedByName.get(name)?.some((table) => table.hasRelayed) ?? false;
  }
}
