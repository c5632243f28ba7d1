/** Checks how the proxies' rules use cluster tables. */
import { dataTypeNamed } from "../../protocol/data-types.js";
import { escapeText } from "../../protocol/text.js";
import type { TableUse } from "../haproxy/model.js";
import { finding, type Finding } from "./finding.js";
import { isCluster, localsOf, type CheckedTable } from "./roles.js";

const REFUSALS = new Set(["deny", "reject", "tarpit", "silent-drop", "return", "close"]);

/** Tags are left out: a node has nothing of its own to fall back on for another node's ban. */
const SUMMED_KINDS = new Set(["counter", "counter64", "rate", "gauge"]);

function writes(use: TableUse, uses: readonly TableUse[]): boolean {
  if (use.kind === "track") return true;
  if (use.kind === "stick") return use.keyword !== "stick match";
  // A write through a tracked counter has its cause in the rule that tracks.
  const isTracked = (other: TableUse): boolean =>
    other.kind === "track" && other.table === use.table && other.counter === use.counter;
  return /_(inc|clr|updt)_/.test(use.keyword) && !uses.some(isTracked);
}

function isLimit({ inCondition, action, field }: TableUse): boolean {
  const kind = dataTypeNamed(field ?? "")?.kind ?? "";
  return inCondition && REFUSALS.has(action) && SUMMED_KINDS.has(kind);
}

/** Any decision on the local value counts, since a limit can also be a redirect or a backend. */
function backs(use: TableUse, limit: TableUse): boolean {
  // Before HAProxy 3.2, the sum of conn_cur travels in a gpc field.
  const isCarried = use.field === "conn_cur" && /^gpc\d?$/.test(limit.field ?? "");
  return use.inCondition && (use.field === limit.field || isCarried);
}

function* checkUses(
  cluster: CheckedTable,
  locals: readonly CheckedTable[],
  uses: readonly TableUse[],
): Generator<Finding> {
  const local = locals.at(0)?.label ?? "a local table";
  const localUses = uses.filter(({ table }) => locals.some(({ id }) => id === table));
  for (const use of uses.filter(({ table }) => table === cluster.id)) {
    if (writes(use, uses)) {
      yield finding(
        "CLUSTER_TABLE_TRACKED",
        use,
        `${escapeText(use.keyword)} writes to the cluster table ${cluster.label}: that reaches no other node, and stickd overwrites it`,
        use.kind === "stick"
          ? `store in ${local}, and read ${cluster.label} with "stick match" or through write-to`
          : `use ${local} here, and read ${cluster.label} with a table_* converter`,
      );
    } else if (isLimit(use) && !localUses.some((other) => backs(other, use))) {
      yield finding(
        "NO_LOCAL_LIMIT",
        use,
        `this limit on ${use.field ?? ""} rests on ${cluster.label} alone, so it stops holding while stickd is down`,
        `add the same rule for ${local}`,
      );
    }
  }
}

export function* checkRules(
  uses: readonly TableUse[],
  tables: readonly CheckedTable[],
): Generator<Finding> {
  for (const cluster of tables.filter(isCluster)) {
    yield* checkUses(cluster, localsOf(cluster, tables), uses);
  }
}
