/** Finds, before anything is changed, why an export cannot go into this sidecar. */
import { escapeWord } from "../../protocol/text.js";
import { MAX_NODES, MAX_TABLES, type Door } from "../../sync/index.js";
import { CommandError } from "../tables/errors.js";
import { plainName, toNodeRecord, wireName, type NodeLine, type TableLine } from "./format.js";

function conflict(reason: string): CommandError {
  return new CommandError("CONFLICT", `${reason}; nothing was imported`);
}

/** Entries of a table that has another role here would be stored where no node ever gets them. */
function checkRoles(door: Door, nodes: readonly NodeLine[], tables: readonly TableLine[]): void {
  const assignmentOf = door.assignmentsWith(nodes.map(toNodeRecord));
  const stored = new Set(tables.map(({ name }) => name));
  const relayed = new Set(tables.filter((table) => table.relayed).map(({ name }) => name));
  for (const written of nodes.flatMap(({ tables = [] }) => tables)) {
    if (written.role === "ignored" || !stored.has(written.storedAs)) continue;
    const name = wireName(written.name);
    let { role, stem } = assignmentOf(name);
    if (role === "local" && relayed.has(written.name)) [role, stem] = ["shared", name];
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
  door: Door,
  nodes: readonly NodeLine[],
  tables: readonly TableLine[],
): void {
  const newNodes = nodes.filter(({ name }) => !door.findNode(wireName(name)));
  if (door.describeNodes().length + newNodes.length > MAX_NODES) {
    throw conflict(`there would be more than ${MAX_NODES} nodes`);
  }
  const ids = [
    ...door.tables.map(({ kind, identity }) => ({ kind, ...identity })),
    ...tables.map((table) => ({ ...table, name: wireName(table.name) })),
  ].map(({ kind, keyType, keySize, name }) => [kind, keyType, keySize, name].join());
  if (new Set(ids).size > MAX_TABLES)
    throw conflict(`there would be more than ${MAX_TABLES} tables`);
  checkRoles(door, nodes, tables);
}
