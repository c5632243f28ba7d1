/** Checks the tables that stickd writes to: what clears, evictions and absent nodes do to them. */
import type { Field } from "../../protocol/definition.js";
import {
  isStatusUsable,
  MAX_STATUS_EXPIRE_MS,
  STATUS_TTL_MS,
  STATUS_WIRE_NAMES,
} from "../../protocol/status.js";
import type { TableUse } from "../haproxy/model.js";
import { finding, type Finding } from "./finding.js";
import { isCluster, type CheckedTable } from "./roles.js";
import { isStats } from "./stats.js";
import { formatDuration, formatStored } from "./words.js";

export interface Serving {
  readonly forgetAfterMs: number;
  /** stickd is given `--haproxy-cfg`, and so knows every table's size. */
  readonly readsHaproxyCfg: boolean;
}

/** Rules reset a gpc, so a fall in one shows nothing, and `keep-counts` does not keep it. */
function isCounter({ type }: Field): boolean {
  return (type.kind === "counter" || type.kind === "counter64") && !type.name.startsWith("gpc");
}

function isStatus({ name }: CheckedTable): boolean {
  return STATUS_WIRE_NAMES.includes(name);
}

function* checkStatus(table: CheckedTable): Generator<Finding> {
  const range = `from ${formatDuration(STATUS_TTL_MS)} to ${formatDuration(MAX_STATUS_EXPIRE_MS)}`;
  if (!isStatusUsable(table)) {
    yield finding(
      "STATUS_TABLE_UNUSABLE",
      table,
      `stickd cannot feed ${table.label}, so it always reads 0`,
      `give it "type string", "store gpt0" and an expire ${range}`,
    );
  } else if (table.expireMs > MAX_STATUS_EXPIRE_MS) {
    yield finding(
      "STATUS_EXPIRE_LONG",
      table,
      `${table.label} has expire ${formatDuration(table.expireMs)}: on HAProxy 2.6 and 3.0 its key can outlive a dead stickd by that long`,
      `give it an expire ${range}`,
    );
  }
}

function* checkEvictions(local: CheckedTable): Generator<Finding> {
  const tag = local.fields.find(({ type }) => type.kind === "tag");
  if (!tag || local.settings.size !== undefined || local.fields.some(isCounter)) return;
  yield finding(
    "EVICTION_LIFTS_TAG",
    local,
    `${local.label} stores ${formatStored(tag)} and no counter, so an entry that a full table evicts and makes again looks like a lifted ban`,
    "store a counter such as http_req_cnt in it too, or give serve and check --haproxy-cfg",
  );
}

/** How long what is counted in a field matters. */
function lifetimeMs(field: Field, { expireMs }: CheckedTable): number {
  const entryMs = expireMs || Infinity;
  if (field.type.kind === "rate") return Math.min(field.periodMs, entryMs);
  return isCounter(field) ? entryMs : 0;
}

function* checkForgetting(local: CheckedTable, forgetAfterMs: number): Generator<Finding> {
  const field = local.fields.find((each) => lifetimeMs(each, local) > forgetAfterMs);
  if (!field || local.settings.keepCounts) return;
  const spanMs = lifetimeMs(field, local);
  const span = spanMs === Infinity ? "without end" : `for ${formatDuration(spanMs)}`;
  yield finding(
    "COUNTS_NOT_KEPT",
    local,
    `${local.label} counts ${field.type.name} ${span}, but a node's counts leave the sums once it has been away for ${formatDuration(forgetAfterMs)}, as when a pod is replaced`,
    "give serve and check --keep-counts, or a longer --forget-after",
  );
}

function nopurge(table: CheckedTable): Finding {
  return finding(
    "TABLE_NOPURGE",
    table,
    `${table.label} has nopurge: once it is full, HAProxy drops all that stickd writes to it, even a clear, without a word`,
    'remove "nopurge"',
  );
}

function inTable(use: TableUse, { label, fields }: CheckedTable): Finding {
  const readable = fields.filter(({ type }) => type.kind !== "serverKey");
  const field = readable.find(({ type }) => type.kind === "tag") ?? readable.at(0);
  const name = field?.type.name.replace(/^bytes_(in|out)_cnt$/, "kbytes_$1") ?? "gpt0";
  const test = `"table_${name}(${field?.type.isArray ? "0," : ""}${label}) gt 0"`;
  return finding(
    "IN_TABLE_UNCLEARABLE",
    use.acl ?? use.variable ?? use,
    `in_table still finds a key of ${label} that stickd has cleared or ended: it can write zeros, but cannot remove an entry`,
    field ? `test a value instead, as in ${test}` : `store and set gpt0, and test ${test}`,
  );
}

/** `reached` are the tables of the peers sections that list a sidecar. */
export function* checkWritten(
  reached: readonly CheckedTable[],
  uses: readonly TableUse[],
  { forgetAfterMs, readsHaproxyCfg }: Serving,
): Generator<Finding> {
  const summedStems = new Set(reached.filter(isCluster).map(({ stem }) => stem));
  for (const table of reached) {
    if (isStatus(table)) yield* checkStatus(table);
    else if (table.role === "ignored" && !isStats(table)) continue;
    // A cluster table has a code of its own for this.
    if (table.nopurge && !isCluster(table)) yield nopurge(table);
    if (table.role !== "local") continue;
    if (!readsHaproxyCfg) yield* checkEvictions(table);
    if (summedStems.has(table.stem)) yield* checkForgetting(table, forgetAfterMs);
  }
  const byId = new Map<string | undefined, CheckedTable>(reached.map((table) => [table.id, table]));
  for (const use of uses) {
    const table = use.keyword === "in_table" ? byId.get(use.table) : undefined;
    if (table && (table.role !== "ignored" || isStats(table))) yield inTable(use, table);
  }
}
