/** `show peers` for reading: the peers, then their tables, what is wrong, and the other sites. */
import type { PeerView } from "../../admin/peers.js";
import type { SitesView } from "../../admin/sites.js";
import type { Column, Output, Text } from "../output.js";
import { formatSpan } from "./units.js";

function columns(left: readonly string[], right: readonly string[]): Column[] {
  return [
    ...left.map((title) => ({ title })),
    ...right.map((title): Column => ({ title, align: "right" })),
  ];
}

const PEER_COLUMNS = columns(
  ["PEER", "STATUS", "RESYNC", "ADDRESS", "DIR", "TLS"],
  ["UPTIME", "HEARTBEAT", "RECONNECTS"],
);
const TABLE_COLUMNS = columns(["PEER", "TABLE", "ROLE"], ["IN", "OUT", "UNSENT", "UNACKED"]);
const SIDECAR_COLUMNS = columns(["SIDECAR", "ID", "STATE", "NODES"], ["LAG", "HEARD"]);

const STATUS_STYLES = { ESTA: "green", REMOTE: "dim", CONN: "red", NONE: "red" } as const;

function peerRow(peer: PeerView): Text[] {
  return [
    peer.name,
    { text: peer.status, style: STATUS_STYLES[peer.status] },
    peer.resync ? { text: peer.resync, style: peer.inSync ? "green" : "yellow" } : "-",
    peer.address ?? "-",
    peer.direction ?? "-",
    peer.tls === undefined ? "-" : peer.tls ? "yes" : "no",
    formatSpan(peer.uptimeMs),
    formatSpan(peer.lastHeartbeatAgeMs),
    peer.reconnects,
  ];
}

function tableRows({ name: peer, status, tables }: PeerView): Text[][] {
  return tables.map((table) => {
    const { name, role, updatesIn, updatesOut, unsent, unacknowledged } = table;
    const waiting: Text = table.hasMoreUnsent ? { text: `>${unsent}`, style: "yellow" } : unsent;
    const counts = [updatesIn, updatesOut, waiting, unacknowledged];
    const shown: Text = table.mismatches.length > 0 ? { text: name, style: "yellow" } : name;
    return [peer, shown, role, ...counts.map((count) => (status === "ESTA" ? count : "-"))];
  });
}

function remarks({ name, absentMs, lastError, tables }: PeerView): Text[][] {
  const lines: Text[][] = [];
  if (absentMs !== undefined)
    lines.push([{ text: name, style: "red" }, `: absent for ${formatSpan(absentMs)}`]);
  if (lastError) {
    const { ageMs, message, code } = lastError;
    lines.push([
      { text: name, style: "red" },
      `: last error, ${formatSpan(ageMs)} ago: ${message} `,
      { text: `[${code}]`, style: "dim" },
    ]);
  }
  for (const table of tables) {
    for (const { code, message } of table.mismatches) {
      lines.push([
        { text: `${name} ${table.name}`, style: "yellow" },
        `: ${message} `,
        { text: `[${code}]`, style: "dim" },
      ]);
    }
  }
  return lines;
}

async function printNodes(output: Output, peers: readonly PeerView[]): Promise<void> {
  if (peers.length === 0) return output.line("No peer has connected yet.");
  await output.table(PEER_COLUMNS, peers.map(peerRow));
  const rows = peers.filter(({ status }) => status !== "REMOTE").flatMap(tableRows);
  if (rows.length > 0) {
    await output.line();
    await output.table(TABLE_COLUMNS, rows);
  }
  const lines = peers.flatMap(remarks);
  if (lines.length > 0) await output.line();
  for (const line of lines) await output.line(...line);
}

export async function printPeers(
  output: Output,
  peers: readonly PeerView[],
  { redis, sidecars = [] }: SitesView,
): Promise<void> {
  await printNodes(output, peers);
  if (!redis) return;
  await output.line();
  await output.line(
    `Redis ${redis.url}: `,
    { text: redis.status, style: redis.status === "up" ? "green" : "red" },
    redis.error ? ` (${redis.error})` : "",
    `; channel ${redis.channel}; this sidecar is ${redis.id}`,
  );
  if (sidecars.length === 0) return output.line("No other sidecar is heard.");
  const rows = sidecars.map(({ name, id, inSync, nodes, lagMs, lastHeardAgeMs }): Text[] => [
    name,
    id,
    inSync ? { text: "in sync", style: "green" } : { text: "behind", style: "yellow" },
    nodes.join(" ") || "-",
    formatSpan(lagMs),
    formatSpan(lastHeardAgeMs),
  ]);
  await output.table(SIDECAR_COLUMNS, rows);
}
