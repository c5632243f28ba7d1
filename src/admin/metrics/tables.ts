/** The metrics of the tables, under the names of `show table`. */
import { setImmediate as nextTurn } from "node:timers/promises";
import { escapeWord } from "../../protocol/text.js";
import { MAX_TABLES, type Door, type TableHandle } from "../../sync/index.js";
import { listTables, type NamedTable } from "../tables/directory.js";
import { family, type Family, type Reading } from "./family.js";

/** Nodes that disagree on a table's key give it several stores, whose readings are combined. */
function each(
  tables: readonly NamedTable[],
  read: (table: TableHandle) => number,
  combine = (a: number, b: number): number => a + b,
): Reading[] {
  return tables.map(({ name, role, stores }) => [
    { table: escapeWord(name), role },
    stores.map(read).reduce((a, b) => combine(a, b), 0),
  ]);
}

/** With a thousand tables, each step takes as long as the peers should wait. */
export async function tableFamilies(door: Door): Promise<Family[]> {
  const stored = listTables(door).filter(({ stores }) => stores.length > 0);
  await nextTurn();
  // A cluster table is a view of its local table's store, whose events must not count twice.
  const inputs = stored.filter(({ role }) => role === "local" || role === "shared");
  const entries = each(stored, ({ size }) => size);
  const caps = each(inputs, ({ maxEntries }) => maxEntries, Math.max);
  const fills = each(inputs, (table) => door.fillOf(table) / table.maxEntries, Math.max);
  const evictions = each(inputs, (table) => table.evictions);
  const expiries = each(inputs, (table) => table.expiries);
  await nextTurn();
  const { usedBytes, limitBytes } = door.describeMemory();
  const mismatches = new Map<string, Reading>();
  for (const { peer, table, code } of door.mismatches) {
    const labels = { peer: escapeWord(peer), table: escapeWord(table), code };
    const id = JSON.stringify(labels);
    mismatches.set(id, [labels, Number(mismatches.get(id)?.[1] ?? 0) + 1]);
  }
  return [
    family("table_entries", "Keys in the table, over all nodes.", entries),
    family("table_max_entries", "The cap on entries; in a local table, for each node.", caps),
    family("table_fill_ratio", "The share of the cap in use, by the fullest node.", fills),
    family("table_evictions_total", "Entries dropped at the cap.", evictions),
    family("table_expiries_total", "Keys that reached their end.", expiries),
    family(
      "tables_fill_ratio",
      "The share of the limit on tables in use.",
      door.tables.length / MAX_TABLES,
    ),
    family("tables_memory_bytes", "What all tables hold, as counted against the limit.", [
      [{}, usedBytes],
    ]),
    family("tables_memory_limit_bytes", "The limit on that.", [[{}, limitBytes]]),
    family("table_mismatches", "Ways in which a node's table does not fit the fleet's.", [
      ...mismatches.values(),
    ]),
  ];
}
