/** Bounds what is kept of nodes that have gone, so that they keep no live node out. */
import type { Catalog, Table } from "./catalog.js";
import { REMEMBERED_MS, type Fleet, type FleetNode } from "../fleet/fleet.js";
import { listsOf, summaryOf } from "../fleet/table-lists.js";

/** Past this, absent nodes' lists lose the tables that are empty and unused, which costs no entry. */
const TRIM_LIST_BYTES = 1 << 20;

/** Over all absent nodes. It is 400 nodes with 1,000 ordinary tables each. */
const MAX_LIST_BYTES = 128 << 20;

/** By then a node that has returned has been judged, and another sidecar has published its parts. */
const RETURNING_MS = 10_000;

function absentOf({ nodes }: Fleet): FleetNode[] {
  return [...nodes].filter((node) => !node.isConnected && !node.isElsewhere);
}

function listBytesOf(nodes: readonly FleetNode[]): number {
  return nodes.reduce((sum, { tables }) => sum + (tables ? summaryOf(tables).sizeBytes : 0), 0);
}

/** Returns the nodes that are to be forgotten now. Counts that are to be kept are moved first. */
export function retireAbsent(
  fleet: Fleet,
  catalog: Catalog,
  afterMs: number,
  nowMs: number,
): FleetNode[] {
  const overdue: FleetNode[] = [];
  for (const node of fleet.nodes) {
    const isRead = node.isConnected ? node.readMs < Infinity : node.inSyncElsewhereUntilMs > nowMs;
    if (isRead)
      node.positions.keptUntilMs = Math.min(node.positions.keptUntilMs, nowMs + RETURNING_MS);
    if (!node.isElsewhere && nowMs >= (node.absentSinceMs ?? Infinity) + afterMs)
      overdue.push(node);
  }
  // Their counts may have yet to reach the table that keeps them.
  if (catalog.moves.size > 0) return [];
  const keeping = catalog.tables.flatMap((table) =>
    overdue.length > 0 && table.kind === "summed" && table.keepsCounts ? [table.turnover] : [],
  );
  return overdue.filter((node) => {
    if (keeping.length > 0) node.positions.keptUntilMs = Infinity;
    return !keeping.map((turnover) => turnover.retire(node)).includes(false);
  });
}

/** A name is remembered for a day, or for as long as its counts may be among the kept ones. */
export function dropForgotten(
  fleet: Fleet,
  catalog: Catalog,
  afterMs: number,
  nowMs: number,
): void {
  for (const [name, positions] of fleet.forgotten) {
    const { lostMs, keptUntilMs } = positions;
    const sinceMs =
      nowMs - (lostMs > -Infinity ? lostMs + afterMs : (positions.forgottenMs ??= nowMs));
    if (sinceMs < REMEMBERED_MS) continue;
    const isKept = (table: Table): boolean =>
      table.kind === "summed" && table.keepsCounts && sinceMs < table.arrivals.lifeMs;
    if (keptUntilMs < Infinity || !catalog.tables.some(isKept)) fleet.forgotten.delete(name);
  }
}

/** The absent node that the sums would miss least; of equals, the one that came last. */
export function leastMissed(fleet: Fleet, catalog: Catalog): FleetNode | undefined {
  const parts = new Map<number, number>();
  for (const table of catalog.tables) {
    if (table.kind === "shared") continue;
    for (const { nodeId, ends } of table.parts.holdings.values()) {
      parts.set(nodeId, (parts.get(nodeId) ?? 0) + ends.size);
    }
  }
  const partsOf = ({ id }: FleetNode): number => parts.get(id) ?? 0;
  let least: FleetNode | undefined;
  for (const node of absentOf(fleet)) if (!least || partsOf(node) <= partsOf(least)) least = node;
  return least;
}

/** Returns whether any list changed. */
export function trimLists(fleet: Fleet, catalog: Catalog): boolean {
  const lists = listsOf(absentOf(fleet));
  // A list that many share is held once. A clear waits only for the nodes that list its table.
  const heldBytes = listBytesOf([...lists.values()].map(([first]) => first));
  if (heldBytes <= TRIM_LIST_BYTES && !hasTooLongLists(fleet)) return false;
  let hasChanged = false;
  for (const [list, nodes] of lists) {
    const kept = list.filter((definition) => catalog.find(definition));
    if (kept.length === list.length) continue;
    for (const node of nodes) node.tables = kept;
    hasChanged = true;
  }
  return hasChanged;
}

export function hasTooLongLists(fleet: Fleet): boolean {
  return listBytesOf(absentOf(fleet)) > MAX_LIST_BYTES;
}
