/** Checks each table's own line, and each cluster table against its local table. */
import { escapeText } from "../../protocol/text.js";
import { finding, type Finding } from "./finding.js";
import { isCluster, type CheckedTable, type Pairs } from "./roles.js";
import { formatDuration, formatKey, formatSize, formatStored } from "./words.js";

/** In whole days. */
const LONGEST_EXPIRE_MS = 24 * 86_400_000;

function* checkShape(cluster: CheckedTable, local: CheckedTable): Generator<Finding> {
  if (cluster.keyType !== local.keyType || cluster.keySize !== local.keySize) {
    yield finding(
      "KEY_MISMATCH",
      cluster,
      `${cluster.label} has type ${formatKey(cluster)} and ${local.label} has type ${formatKey(local)}, so it gets no sums`,
      `give both "type ${formatKey(local)}"`,
    );
  }
  for (const field of cluster.fields) {
    const source = local.fields.find(({ type }) => type.bit === field.type.bit);
    if (!source || source.periodMs === field.periodMs) continue;
    yield finding(
      "PERIOD_MISMATCH",
      cluster,
      `${cluster.label} stores ${formatStored(field)} and ${local.label} stores ${formatStored(source)}, so that rate gets no sums`,
      `store ${formatStored(source)} in both`,
    );
  }
  const hasByteRate = cluster.fields.some(({ type }) => /^bytes_.*_rate$/.test(type.name));
  if (hasByteRate && cluster.bratesFactor !== local.bratesFactor) {
    yield finding(
      "FACTOR_MISMATCH",
      cluster,
      `${cluster.label} has brates-factor ${cluster.bratesFactor} and ${local.label} has ${local.bratesFactor}, so its byte rates are off by that ratio`,
      `give both "brates-factor ${local.bratesFactor}"`,
    );
  }
}

/** A cluster table is held against its local table instead. */
function* checkExpire(table: CheckedTable): Generator<Finding> {
  const field = table.fields.toSorted((a, b) => b.periodMs - a.periodMs).at(0);
  if (!field || table.expireMs === 0 || table.expireMs >= field.periodMs) return;
  const expire = formatDuration(table.expireMs);
  yield finding(
    "EXPIRE_UNDER_PERIOD",
    table,
    `${table.label} stores ${formatStored(field)} but has expire ${expire}, so a client that pauses for ${expire} starts again from 0`,
    `give it "expire ${formatDuration(Math.min(2 * field.periodMs, LONGEST_EXPIRE_MS))}"${table.role === "local" ? ", and its cluster table too" : ""}`,
  );
}

/** A multiple of 1000 was written by someone who knows that it is milliseconds. */
function* checkUnits(table: CheckedTable): Generator<Finding> {
  for (const { what, timeMs } of table.bareTimes) {
    if (timeMs % 1000 === 0) continue;
    yield finding(
      "TIME_WITHOUT_UNIT",
      table,
      `in ${table.label}, ${what} is ${timeMs}, which HAProxy reads as milliseconds`,
      `write "${timeMs}s" if seconds are meant, or else "${timeMs}ms"`,
    );
  }
}

function* checkRoom(cluster: CheckedTable, local: CheckedTable): Generator<Finding> {
  const isEndless = local.expireMs === 0;
  if (cluster.expireMs > 0 && (isEndless || cluster.expireMs < local.expireMs)) {
    const expire = formatDuration(local.expireMs);
    yield finding(
      "CLUSTER_EXPIRE_SHORT",
      cluster,
      `${cluster.label} has expire ${formatDuration(cluster.expireMs)} and ${local.label} ${isEndless ? "never expires" : `has ${expire}`}, so sums can vanish while the nodes still hold their counts`,
      isEndless
        ? "give both the same expire, or neither"
        : `give ${cluster.label} "expire ${expire}" or longer`,
    );
  }
  if (cluster.size <= local.size) {
    yield finding(
      "CLUSTER_SIZE_SMALL",
      cluster,
      `${cluster.label} holds every node's keys, but its size of ${formatSize(cluster.size)} is no more than the ${formatSize(local.size)} of ${local.label}`,
      `raise its size, up to ${formatSize(local.size)} times the number of nodes`,
    );
  }
}

function* checkCluster(cluster: CheckedTable, locals: readonly CheckedTable[]): Generator<Finding> {
  for (const local of locals) {
    yield* checkShape(cluster, local);
    yield* checkRoom(cluster, local);
  }
  if (!cluster.recvOnly && cluster.fields.some(({ type }) => type.name === "conn_cur")) {
    yield finding(
      "CONN_CUR_NOT_RECEIVED",
      cluster,
      `${cluster.label} stores conn_cur without recv-only, so HAProxy drops the sum and reads 0`,
      'add "recv-only", which needs HAProxy 3.2; before that, store a gpc field instead, and name it in stickd\'s conn-cur-as setting',
    );
  }
  if (cluster.nopurge) {
    yield finding(
      "CLUSTER_NOPURGE",
      cluster,
      `${cluster.label} has nopurge: once it is full, HAProxy drops every update to it without a word`,
      'remove "nopurge"',
    );
  }
}

function notReplicated(table: CheckedTable): Finding {
  return finding(
    "TABLE_NOT_REPLICATED",
    table,
    `no peers section replicates ${table.label}, so stickd never sees it and a reload empties it`,
    table.peers === undefined
      ? 'add "peers" and the name of the section that lists stickd'
      : `remove "disabled" from peers ${escapeText(table.peers)}`,
  );
}

function unpaired(table: CheckedTable, target: string): Finding {
  return finding(
    "WRITE_TO_UNPAIRED",
    table,
    `${table.label} has write-to, but its name does not make it a cluster table, so a plain "stickd serve" only relays it`,
    `name the two X.local and X.clust, or give check and serve --pair ${escapeText(target)}=${table.label}`,
  );
}

export function* checkTables(tables: readonly CheckedTable[], pairs: Pairs): Generator<Finding> {
  for (const table of tables) {
    if (!table.isReplicated) yield notReplicated(table);
    yield* checkUnits(table);
    if (isCluster(table)) yield* checkCluster(table, pairs.localsOf(table));
    else yield* checkExpire(table);
    if (table.role === "shared" && table.writeTo !== undefined)
      yield unpaired(table, table.writeTo);
  }
}
