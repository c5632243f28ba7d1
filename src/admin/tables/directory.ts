/** The tables as operators know them: by the names that the nodes use. */
import type { TableDefinition } from "../../protocol/definition.js";
import { escapeWord, unescapeText } from "../../protocol/text.js";
import { isNameFor, type Door, type Role, type TableHandle } from "../../sync/index.js";
import { CommandError } from "./errors.js";

export interface NamedTable {
  /** The wire name, one character per byte. */
  readonly name: string;
  readonly role: Role;
  /** 0 for never. */
  readonly expireMs: number;
  /** One per key type and size, the most widely used first. None for an ignored table. */
  readonly stores: readonly TableHandle[];
}

export function listTables(door: Door): NamedTable[] {
  const found = new Map<string, { expireMs: number; users: Map<TableHandle, number> }>();
  const named = new Set<TableHandle>();
  // Nodes with the same tables share one list.
  const lists = new Map<readonly TableDefinition[], number>();
  for (const { tables } of door.describeNodes())
    if (tables) lists.set(tables, (lists.get(tables) ?? 0) + 1);
  for (const [list, nodes] of lists) {
    for (const definition of list) {
      const { name, expireMs } = definition;
      const known = found.get(name) ?? { expireMs, users: new Map<TableHandle, number>() };
      found.set(name, known);
      const table = door.findTable(definition);
      if (!table) continue;
      known.users.set(table, (known.users.get(table) ?? 0) + nodes);
      named.add(table);
    }
  }
  const tables = [...found].map(([name, { expireMs, users }]) => ({
    name,
    role: door.assignmentOf(name).role,
    expireMs,
    stores: [...users].sort((a, b) => b[1] - a[1]).map(([table]) => table),
  }));
  // What was imported, or outlasted the nodes that had it, goes by its default name.
  for (const table of door.tables) {
    if (named.has(table) || table.size === 0) continue;
    const role = table.kind === "shared" ? "shared" : "cluster";
    const name = table.identity.name + (role === "shared" ? "" : ".clust");
    const known = tables.find((other) => other.name === name);
    if (known) known.stores.push(table);
    else tables.push({ name, role, expireMs: 0, stores: [table] });
  }
  return tables.sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Takes `t`, `/t` or `peers/t`, with the escapes that names are printed with. */
export function findTable(door: Door, written: string): NamedTable {
  const name = unescapeText(written);
  if (name === undefined) throw new CommandError("BAD_REQUEST", "the table name has a bad escape");
  const tables = listTables(door);
  const matches = tables.filter((table) => isNameFor(name, table.name));
  if (matches.length > 1) {
    const choices = matches.map((table) => escapeWord(unambiguous(table.name))).join(", ");
    throw new CommandError("AMBIGUOUS", `${escapeWord(name)} could be any of: ${choices}`);
  }
  const table = matches.at(0) ?? tables.find((other) => unambiguous(other.name) === name);
  if (!table) {
    const known = tables.slice(0, 20).map((other) => escapeWord(other.name));
    const hint = known.length > 0 ? `known: ${known.join(", ")}` : "no node has defined one yet";
    throw new CommandError("NOT_FOUND", `no table ${escapeWord(name)} (${hint})`);
  }
  if (table.stores.length > 0) return table;
  throw new CommandError(
    "CONFLICT",
    `${escapeWord(table.name)} is ignored, so stickd holds nothing of it`,
  );
}

/** A proxy's table has no prefix to tell it from a peers section's, so it is given one here. */
function unambiguous(wireName: string): string {
  return wireName.startsWith("/") ? wireName : `backend:${wireName}`;
}
