/** Tables that differ between nodes, and tables that are at or near a cap. */
import { escapeText, escapeWord } from "../../protocol/text.js";
import { MAX_TABLES, MISMATCH_MESSAGES } from "../../sync/index.js";
import type { Door, Mismatch, MismatchCode } from "../../sync/index.js";
import type { NamedTable } from "../tables/directory.js";
import { each, someOf, when, type Findings } from "./problem.js";

// As in the alert rules. Large tables evict from 80% of the memory.
const NEARLY_FULL = 0.9;
const MEMORY_NEARLY_FULL = 0.7;

const MISMATCH_FIXES: Readonly<Record<MismatchCode, string>> = {
  KEY_MISMATCH: "give it the same type and len on every node, in local and cluster tables alike",
  PERIOD_MISMATCH: "give the rate one period on every node, in local and cluster tables alike",
  CLUSTER_EXPIRE_SHORT: "raise its expire to that of the local table",
  TABLE_WAS_RELAYED: "rename it, or empty it with stickd clear table",
  SECOND_LOCAL_TABLE: "remove or rename one of the two",
};

function percent(share: number): string {
  return `${Math.floor(share * 100)}%`;
}

/** Nodes that have the same mistake make one problem. */
export function mismatchProblems(door: Door): Findings {
  const groups = new Map<string, Mismatch & { peers: string[] }>();
  for (const mismatch of door.mismatches) {
    const id = JSON.stringify([mismatch.code, mismatch.table, mismatch.detail]);
    const group = groups.get(id) ?? { ...mismatch, peers: [] };
    group.peers.push(escapeWord(mismatch.peer));
    groups.set(id, group);
  }
  return each([...groups.values()], ({ code, table, detail, peers }) => ({
    code,
    message: `${escapeWord(table)} on ${someOf(peers.sort())}: ${MISMATCH_MESSAGES[code]}; ${escapeText(detail)}`,
    fix: MISMATCH_FIXES[code],
  }));
}

export function capProblems(door: Door, tables: readonly NamedTable[]): Findings[] {
  // A cluster table is a view of its local table's store.
  const crowded = tables
    .filter(({ role }) => role === "local" || role === "shared")
    .flatMap(({ name, stores }) =>
      stores.map((store) => ({ name, cap: store.maxEntries, used: door.fillOf(store) })),
    )
    .filter(({ cap, used }) => used >= NEARLY_FULL * cap);
  const { usedBytes, limitBytes } = door.describeMemory();
  return [
    each(crowded, ({ name, cap, used }) => ({
      code: "TABLE_FULL",
      message: `${escapeWord(name)} is ${percent(used / cap)} full (${used} of ${cap}); at the cap, entries are evicted`,
      fix: "raise --max-entries, or the table's own max-entries or size; or shorten its expire",
    })),
    when(usedBytes >= MEMORY_NEARLY_FULL * limitBytes, {
      code: "MEMORY_FULL",
      message: `the tables hold ${percent(usedBytes / limitBytes)} of --max-memory; from 80%, entries are evicted`,
      fix: "raise --max-memory, or shorten the expire of the largest tables in stickd show table",
    }),
    when(door.tables.length >= NEARLY_FULL * MAX_TABLES, {
      code: "TABLE_LIMIT_REACHED",
      message: `the fleet has ${door.tables.length} tables; past ${MAX_TABLES}, new ones are ignored`,
      fix: "remove tables from the peers section, or give them the role ignored",
    }),
  ];
}
