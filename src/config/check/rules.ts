/** Checks how the proxies' rules use the two tables of a pair. */
import { escapeText } from "../../protocol/text.js";
import type { TableUse } from "../haproxy/model.js";
import { finding, type Finding } from "./finding.js";
import { isCluster, type CheckedTable, type Pairs } from "./roles.js";
import { isCounted, slotOf, type Usage } from "./usage.js";

const REFUSALS = new Set(["deny", "reject", "tarpit", "silent-drop", "return", "close"]);

function writes(use: TableUse, tracked: ReadonlySet<number | undefined>): boolean {
  if (use.kind === "track") return true;
  if (use.kind === "stick") return use.keyword !== "stick match";
  // A write through a tracked counter has its cause in the rule that tracks.
  return /_(inc|clr|updt)_/.test(use.keyword) && !tracked.has(use.counter);
}

/** Tags are left out: a node has nothing of its own to fall back on for another node's ban. */
function isLimit({ inCondition, action, field }: TableUse): boolean {
  return inCondition && REFUSALS.has(action) && isCounted(field);
}

function fieldsOf(uses: readonly TableUse[]): Set<string | undefined> {
  return new Set(uses.map(({ field }) => field));
}

function* checkCluster(
  cluster: CheckedTable,
  locals: readonly CheckedTable[],
  usage: Usage,
): Generator<Finding> {
  const local = locals.at(0)?.label ?? "a local table";
  const { uses } = usage.of(cluster);
  const tracked = new Set(
    uses.filter(({ kind }) => kind === "track").map(({ counter }) => counter),
  );
  // Any decision on the local value counts, since a limit can also be a redirect or a backend.
  const backed = fieldsOf(
    locals.flatMap((each) => usage.of(each).uses).filter((use) => use.inCondition),
  );
  // Before HAProxy 3.2, the sum of conn_cur travels in a gpc field.
  const isBacked = ({ field = "" }: TableUse): boolean =>
    backed.has(field) || (backed.has("conn_cur") && /^gpc\d?$/.test(field));
  for (const use of uses) {
    if (writes(use, tracked)) {
      yield finding(
        "CLUSTER_TABLE_TRACKED",
        use,
        `${escapeText(use.keyword)} writes to the cluster table ${cluster.label}: that reaches no other node, and stickd overwrites it`,
        use.kind === "stick"
          ? `store in ${local}, and read ${cluster.label} with "stick match" or through write-to`
          : `use ${local} here, and read ${cluster.label} with a table_* converter`,
      );
    } else if (isLimit(use) && !isBacked(use)) {
      yield finding(
        "NO_LOCAL_LIMIT",
        use,
        `this limit on ${use.field ?? ""} rests on ${cluster.label} alone, so it stops holding while stickd is down`,
        `add the same rule for ${local}`,
      );
    }
  }
}

function* checkLocal(
  local: CheckedTable,
  clusters: readonly CheckedTable[],
  usage: Usage,
): Generator<Finding> {
  const read = clusters.flatMap((each) => usage.of(each).uses);
  const [anyhow, filtered] = [
    fieldsOf(read),
    fieldsOf(read.filter(({ kind }) => kind === "filter")),
  ];
  for (const use of usage.of(local).uses) {
    const isFilter = use.kind === "filter";
    if (isFilter ? filtered.has(use.field) : !isLimit(use) || anyhow.has(use.field)) continue;
    // A limit on a field that the cluster table leaves out is meant to be each node's own.
    const cluster = clusters.find((each) => isFilter || slotOf(use, each));
    if (!cluster) continue;
    yield finding(
      "NO_CLUSTER_LIMIT",
      use,
      `this limit on ${use.field ?? ""} uses ${local.label} alone, so each node allows the whole of it`,
      isFilter
        ? `give the filter "table ${cluster.label}", and fill ${local.label} with a track-sc rule and "option contstats"`
        : `add the same rule for ${cluster.label}, with a table_* converter`,
    );
  }
}

export function* checkRules(
  tables: readonly CheckedTable[],
  pairs: Pairs,
  usage: Usage,
): Generator<Finding> {
  for (const table of tables) {
    if (isCluster(table)) yield* checkCluster(table, pairs.localsOf(table), usage);
    if (table.role === "local") yield* checkLocal(table, pairs.clustersOf(table), usage);
  }
}
