/** Finds the half of a pair that lacks its other half, and the table that was meant to be it. */
import { escapeText } from "../../protocol/text.js";
import { groupBy } from "../groups.js";
import { isMisspelling, nearest } from "../suggest.js";
import { finding, type Finding } from "./finding.js";
import { isCluster, type CheckedTable, type Pairs } from "./roles.js";
import { isCounted, type Usage } from "./usage.js";

/** A search by spelling reads every table's name, so only the first orphans get one. */
const MAX_SEARCHES = 20;

function bare(name: string): string {
  return name.replace(/^\//, "");
}

/** The name without whatever was meant as its suffix. */
export function writtenStem({ name }: CheckedTable): string {
  return bare(name).replace(/[._:-][^._:-]*$/, "");
}

function wantedName(orphan: CheckedTable): string {
  return `${bare(orphan.stem)}.${isCluster(orphan) ? "local" : "clust"}`;
}

/** Whether a shared table whose name begins alike is used as the missing half would be. */
function standsIn(table: CheckedTable, orphan: CheckedTable, usage: Usage): boolean {
  const { uses, fillers } = usage.of(table);
  const isWritten = fillers.some(({ kind }) => kind !== "filter");
  if (uses.length === 0 || isWritten !== isCluster(orphan)) return false;
  if (nearest(bare(table.name), [wantedName(orphan)]) !== undefined) return true;
  return table.fields.some(
    ({ type }) =>
      isCounted(type.name) &&
      !type.name.startsWith("gpc") &&
      orphan.fields.some((own) => own.type === type),
  );
}

/** Orphans whose stems differ by a slip, of which rules count in the one and read the other. */
function strayPairs(
  orphans: readonly CheckedTable[],
  usage: Usage,
): Map<CheckedTable, CheckedTable> {
  const read = orphans.filter((table) => isCluster(table) && usage.of(table).uses.length > 0);
  const counted = orphans.filter(
    (table) => !isCluster(table) && usage.of(table).fillers.length > 0,
  );
  const localOf = new Map<CheckedTable, CheckedTable>();
  for (const cluster of read.slice(0, MAX_SEARCHES)) {
    const local = counted.find(
      ({ keyType, stem }) =>
        keyType === cluster.keyType && isMisspelling(bare(stem), bare(cluster.stem)),
    );
    if (local) localOf.set(cluster, local);
  }
  return localOf;
}

function misspelt(table: CheckedTable, orphan: CheckedTable): Finding {
  const [local, cluster] = isCluster(orphan) ? [table, orphan] : [orphan, table];
  return finding(
    "PAIR_MISSPELT",
    table,
    `by its name, ${table.label} is not the ${isCluster(orphan) ? "local" : "cluster"} table of ${orphan.label}, so ${cluster.label} gets no sums`,
    `rename it ${escapeText(wantedName(orphan))}, or give serve and check --pair ${local.label}=${cluster.label}`,
  );
}

function alone(orphan: CheckedTable, near: string | undefined): Finding {
  const wanted = escapeText(wantedName(orphan));
  const hint = near === undefined ? "" : ` (is ${escapeText(near)} meant to be ${wanted}?)`;
  return isCluster(orphan)
    ? finding(
        "NO_LOCAL_TABLE",
        orphan,
        `no replicated table feeds ${orphan.label}, so this node adds nothing to its sums${hint}`,
        `unless the node only reads them, add ${wanted}, or name the local table with --pair`,
      )
    : finding(
        "NO_CLUSTER_TABLE",
        orphan,
        `${orphan.label} has no cluster table, so this node never sees the sums${hint}`,
        `unless the node only counts, add ${wanted}, or name the cluster table with --pair`,
      );
}

/** Also returns the misspelt tables: that nothing fills them needs no second finding. */
export function checkOrphans(
  tables: readonly CheckedTable[],
  pairs: Pairs,
  usage: Usage,
): { findings: Finding[]; explained: Set<CheckedTable> } {
  const orphans = tables.filter((table) => {
    if (!table.isReplicated) return false;
    if (isCluster(table)) return pairs.localsOf(table).length === 0;
    return table.role === "local" && pairs.clustersOf(table).length === 0;
  });
  const shared = tables.filter(({ role }) => role === "shared");
  const byStem = groupBy(shared, writtenStem);
  const explained = new Set<CheckedTable>();
  let searches = 0;
  const strays = strayPairs(orphans, usage);
  const matched = new Set(strays.values());
  const findings = orphans.flatMap((orphan) => {
    if (matched.has(orphan)) return [];
    const local = strays.get(orphan);
    if (local) return misspelt(orphan, local);
    const standIn = byStem.get(bare(orphan.stem))?.find((each) => standsIn(each, orphan, usage));
    if (standIn) {
      explained.add(standIn);
      return misspelt(standIn, orphan);
    }
    if (searches++ >= MAX_SEARCHES) return alone(orphan, undefined);
    const wanted = wantedName(orphan);
    const names = [...shared, ...orphans.filter((other) => isCluster(other) !== isCluster(orphan))]
      .map(({ name }) => bare(name))
      .filter((name) => Math.abs(name.length - wanted.length) <= 2);
    return alone(orphan, nearest(wanted, names));
  });
  return { findings, explained };
}
