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
  /** Comes after some updates, while the rows that have changed are in the processor's cache. */
  changed(table: Table, nowMs: number): void;
}

export const MAX_TABLES = 2048;

/** So many of the oldest tables never give way, however many new ones a peer defines. */
const KEPT_TABLES = MAX_TABLES / 2;

function kindOf(role: Role): Table["kind"] {
  return role === "shared" ? "shared" : "summed";
}

/** Among tables of one name. */
function isLike(table: Table, kind: Table["kind"], { keyType, keySize }: TableIdentity): boolean {
  const { identity } = table;
  return table.kind === kind && identity.keyType === keyType && identity.keySize === keySize;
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
  /** By the name alone: a longer key would have to be built and hashed for every look-up. */
  private readonly byName = new Map<string, readonly Table[]>();
  /** How many of the connections' tables are bound to each. */
  private readonly users = new Map<Table, number>();
  private definitionsByStem: Map<string, TableDefinition[]> | undefined;
  private readonly all = new Set<Table>();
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

  /** Whether `open` could make another table. */
  get hasRoom(): boolean {
    return this.all.size < this.maxTables;
  }

  /** Oldest first. */
  get tables(): readonly Table[] {
    return (this.listed ??= [...this.all]);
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
    const table = this.open(kindOf(role), { name: stem, keyType, keySize });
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
    const { role, stem } = this.assignmentOf(definition.name);
    if (role === "ignored") return undefined;
    return this.byName.get(stem)?.find((table) => isLike(table, kindOf(role), definition));
  }

  /** The nodes' tables that belong to a stored one, as of the last survey. */
  definitionsOf(table: Table): readonly TableDefinition[] {
    if (!this.definitionsByStem) {
      this.definitionsByStem = new Map();
      for (const definition of [...listsOf(this.context.fleet.nodes).keys()].flat()) {
        const { stem } = this.assignmentOf(definition.name);
        const definitions = this.definitionsByStem.get(stem) ?? [];
        definitions.push(definition);
        this.definitionsByStem.set(stem, definitions);
      }
    }
    const namesakes = this.definitionsByStem.get(table.identity.name) ?? [];
    return namesakes.filter((definition) => this.find(definition) === table);
  }

  countLacking(definitions: readonly TableDefinition[]): number {
    const stemsByShape = new Map<string, Set<string>>();
    for (const definition of definitions) {
      const { role, stem } = this.assignmentOf(definition.name);
      if (role === "ignored" || this.find(definition)) continue;
      const shape = `${kindOf(role)} ${definition.keyType} ${definition.keySize}`;
      stemsByShape.set(shape, (stemsByShape.get(shape) ?? new Set<string>()).add(stem));
    }
    return [...stemsByShape.values()].reduce((sum, { size }) => sum + size, 0);
  }

  /** Counts a binding that is made, or closed. */
  use(table: Table, change: 1 | -1): void {
    const count = (this.users.get(table) ?? 0) + change;
    if (count > 0) this.users.set(table, count);
    else this.users.delete(table);
  }

  open(kind: Table["kind"], identity: TableIdentity): Table | undefined {
    const { name } = identity;
    let table = this.byName.get(name)?.find((own) => isLike(own, kind, identity));
    if (!table && this.hasRoom) {
      // The disk could not tell the new table from the one that is leaving.
      for (const move of this.moves.values())
        if (move.from.identity.name === name && isLike(move.from, kind, identity))
          this.finish(move);
      const Kind = kind === "shared" ? SharedTable : SummedTable;
      table = new Kind(identity, this.options.maxEntries, this.context);
      this.all.add(table);
      this.listed = undefined;
      this.byName.set(name, [...(this.byName.get(name) ?? []), table]);
      if (table.kind === "summed") table.rules = this.rules;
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
    const names = [[...unlisted], ...lists].flat();
    const before = names.map((name) => this.roles.roleOf(name));
    this.roles.survey(lists);
    this.definitionsByStem = undefined;
    this.isFollowed = false;
    let hasChanged = names.some((name, at) => {
      const { role, stem } = this.roles.roleOf(name);
      return role !== before[at].role || stem !== before[at].stem;
    });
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
    for (const list of listsOf(this.context.fleet.nodes).keys()) {
      for (const definition of list) {
        const table = this.find(definition);
        if (table) this.follow(table, definition, this.assignmentOf(definition.name).role);
      }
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
      if (this.all.size + count <= MAX_TABLES) break;
      if (this.users.has(table) || table.clears) continue;
      this.drop(table);
      this.notify({
        level: "warn",
        code: "TABLE_DISPLACED",
        message: "unused table dropped: the limit on tables is reached, and a node needs the room",
        fields: { table: table.identity.name, entries: table.size, limit: MAX_TABLES },
      });
    }
    return this.all.size < MAX_TABLES;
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
    this.all.delete(table);
    this.listed = undefined;
    const namesakes = this.byName.get(name)?.filter((other) => other !== table) ?? [];
    if (namesakes.length > 0) this.byName.set(name, namesakes);
    else this.byName.delete(name);
  }

  private follow(table: Table, { name, expireMs }: TableDefinition, role: Role): void {
    if (role === "local" || role === "shared") table.arrivals.noteExpire(expireMs);
    if (table.kind === "summed") table.keepsCounts = this.roles.settingsOf(name).keepCounts;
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
    return (
      this.byName.get(name)?.some((table) => table.kind === "shared" && table.hasRelayed) ?? false
    );
  }
}
