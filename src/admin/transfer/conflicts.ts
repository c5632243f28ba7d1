/** Finds, before anything is changed, why an export cannot go into this sidecar. */
import { escapeWord } from "../../protocol/text.js";
import { MAX_TABLES } from "../../sync/store/catalog.js";
import type { Engine } from "../../sync/engine.js";
import { MAX_NODES } from "../../sync/fleet/fleet.js";
import { Roles } from "../../sync/fleet/roles.js";
import { CommandError } from "../tables/errors.js";
import { plainName, wireName, type NodeLine, type TableLine } from "./format.js";

function conflict(reason: string): CommandError {
  return new CommandError("CONFLICT", `${reason}; nothing was imported`);
}

/** The file's plain tables that are local, and this sidecar's. */
export function plainLocalsWith({ catalog }: Engine, nodes: readonly NodeLine[]): Set<string> {
  const locals = nodes.flatMap(({ tables = [] }) => tables.filter(({ role }) => role === "local"));
  return new Set([...catalog.roles.plainLocals, ...locals.map(({ name }) => wireName(name))]);
}

/** Entries of a table that has another role here would be stored where no node ever gets them. */
function checkRoles(
  engine: Engine,
  nodes: readonly NodeLine[],
  tables: readonly TableLine[],
): void {
  const roles = new Roles(engine.options);
  roles.plainLocals = plainLocalsWith(engine, nodes);
  roles.survey([
    ...[...engine.context.fleet.nodes].map(({ tables = [] }) => tables.map(({ name }) => name)),
    ...nodes.map(({ tables = [] }) => tables.map(({ name }) => wireName(name))),
  ]);
  const stored = new Set(tables.map(({ name }) => name));
  const relayed = new Set(tables.filter((table) => table.relayed).map(({ name }) => name));
  for (const written of nodes.flatMap(({ tables = [] }) => tables)) {
    if (written.role === "ignored" || !stored.has(written.storedAs)) continue;
    const name = wireName(written.name);
    let { role, stem } = roles.roleOf(name);
    if (role === "local" && (relayed.has(written.name) || engine.catalog.isBlocked(name)))
      [role, stem] = ["shared", name];
    if (role === written.role && stem === wireName(written.storedAs)) continue;
    const [there, here] =
      role === written.role
        ? [`part of ${plainName(written.storedAs)}`, `part of ${escapeWord(stem)}`]
        : [written.role, role];
    throw conflict(
      `${escapeWord(name)} is ${there} in the export and ${here} here: ` +
        "give this stickd the same pairs, suffixes and roles",
    );
  }
}

export function checkFit(
  engine: Engine,
  nodes: readonly NodeLine[],
  tables: readonly TableLine[],
): void {
  const { fleet } = engine.context;
  const newNodes = nodes.filter(({ name }) => !fleet.named(wireName(name)));
  if ([...fleet.nodes].length + newNodes.length > MAX_NODES) {
    throw conflict(`there would be more than ${MAX_NODES} nodes`);
  }
  const ids = [
    ...engine.catalog.tables.map(({ kind, identity }) => ({ kind, ...identity })),
    ...tables.map((table) => ({ ...table, name: wireName(table.name) })),
  ].map(({ kind, keyType, keySize, name }) => [kind, keyType, keySize, name].join());
  if (new Set(ids).size > MAX_TABLES)
    throw conflict(`there would be more than ${MAX_TABLES} tables`);
  checkRoles(engine, nodes, tables);
}
