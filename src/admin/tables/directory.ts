/** The tables as operators know them: by the names that the nodes use. */
import { escapeWord, unescapeText } from "../../protocol/text.js";
import type { Table } from "../../sync/store/catalog.js";
import type { Engine } from "../../sync/engine.js";
import type { Role } from "../../sync/fleet/options.js";
import { isNameFor } from "../../sync/fleet/roles.js";
import { CommandError } from "./errors.js";

export interface NamedTable {
  /** The wire name, one character per byte. */
  readonly name: string;
  readonly role: Role;
  /** 0 for never. */
  readonly expireMs: number;
  /** One per key type and size, the most widely used first. None for an ignored table. */
  readonly stores: readonly Table[];
}

export function listTables({ catalog, context }: Engine): NamedTable[] {
  const found = new Map<string, { expireMs: number; users: Map<Table, number> }>();
  const named = new Set<Table>();
  for (const node of context.fleet.nodes) {
    for (const definition of node.tables ?? []) {
      const { name, expireMs } = definition;
      const known = found.get(name) ?? { expireMs, users: new Map<Table, number>() };
      found.set(name, known);
      const table = catalog.find(definition);
      if (!table) continue;
      known.users.set(table, (known.users.get(table) ?? 0) + 1);
      named.add(table);
    }
  }
  const tables = [...found].map(([name, { expireMs, users }]) => ({
    name,
    role: catalog.assignmentOf(name).role,
    expireMs,
    stores: [...users].sort((a, b) => b[1] - a[1]).map(([table]) => table),
  }));
  // What was imported, or outlasted the nodes that had it, goes by its default name.
  for (const table of catalog.tables) {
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
export function findTable(engine: Engine, written: string): NamedTable {
  const name = unescapeText(written);
  if (name === undefined) throw new CommandError("BAD_REQUEST", "the table name has a bad escape");
  const tables = listTables(engine);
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
