/** The tables that the engine stores, and which of them each of a node's tables belongs to. */
import type { TableDefinition } from "../protocol/definition.js";
import { adopt } from "./adoption.js";
import type { Context, TableIdentity } from "./context.js";
import type { FleetNode } from "./fleet.js";
import type { Notify } from "./notice.js";
import type { EngineOptions } from "./options.js";
import { Roles, type Assignment } from "./roles.js";
import { SharedTable } from "./shared-table.js";
import { SummedTable } from "./summed-table.js";

export type Table = SharedTable | SummedTable;

export const MAX_TABLES = 2048;

function idOf(kind: Table["kind"], { name, keyType, keySize }: TableIdentity): string {
  return `${kind} ${keyType} ${keySize} ${name}`;
}

export class Catalog {
  readonly roles: Roles;
  tables: readonly Table[] = [];
  private readonly byId = new Map<string, Table>();
  /** Tables that should be local, and stay shared because their entries were relayed. */
  private blocked = new Set<string>();

  constructor(
    private readonly options: EngineOptions,
    private readonly context: Context,
    private readonly notify: Notify,
  ) {
    this.roles = new Roles(options);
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

  /** Returns `undefined` for an ignored table, and past the limit on tables. */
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
    const { maxEntries, persist = true } = this.roles.settingsOf(definition.name);
    table.isPersistent = persist;
    if (maxEntries !== undefined) table.maxEntries = maxEntries;
    return table;
  }

  /** The stored table that a node's table belongs to, if there is one. */
  find(definition: TableDefinition): Table | undefined {
    const { role, stem } = this.assignmentOf(definition.name);
    if (role === "ignored") return undefined;
    const kind = role === "shared" ? "shared" : "summed";
    return this.byId.get(idOf(kind, { ...definition, name: stem }));
  }

  open(kind: Table["kind"], identity: TableIdentity): Table | undefined {
    const id = idOf(kind, identity);
    let table = this.byId.get(id);
    if (!table && this.byId.size < MAX_TABLES) {
      const Kind = kind === "shared" ? SharedTable : SummedTable;
      table = new Kind(identity, this.options.maxEntries, this.context);
      this.byId.set(id, table);
      this.tables = [...this.byId.values()];
      this.context.witness?.tableOpened(table);
    }
    return table;
  }

  /** Works the roles out anew from the nodes' table lists. */
  survey(nowMs: number): void {
    const lists = [...this.context.fleet.nodes].map((node) => node.tables ?? []);
    this.roles.survey(lists.map((list) => list.map(({ name }) => name)));
    const blocked = new Set<string>();
    for (const table of this.tables) {
      if (table.kind !== "shared") continue;
      const { role, stem } = this.roles.roleOf(table.identity.name);
      if (role !== "local") continue;
      if (this.isRelayed(table.identity.name)) blocked.add(table.identity.name);
      else {
        this.drop(table);
        const summed = this.open("summed", { ...table.identity, name: stem });
        if (summed?.kind === "summed") adopt(table, summed, this.context, nowMs);
      }
    }
    this.blocked = blocked;
  }

  forget(node: FleetNode): void {
    this.context.witness?.nodeForgotten(node);
    this.context.fleet.remove(node);
    for (const table of this.tables) {
      if (table.kind === "summed") table.forget(node.id);
      else table.releaseWithheld();
    }
  }

  /** Frees the tables that are empty and that no connection uses. */
  dropUnused(inUse: ReadonlySet<Table | undefined>): void {
    for (const table of this.tables) {
      if (table.size === 0 && !table.clears && !inUse.has(table)) this.drop(table);
    }
  }

  drop(table: Table): void {
    this.context.witness?.tableDropped(table);
    this.byId.delete(idOf(table.kind, table.identity));
    this.tables = [...this.byId.values()];
  }

  private isRelayed(name: string): boolean {
    return this.tables.some(
      (table) => table.kind === "shared" && table.hasRelayed && table.identity.name === name,
    );
  }
}
