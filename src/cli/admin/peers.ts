/** `show peers` for reading: the peers, then their tables, what is wrong, who was refused, other sites. */
import type { PeerView, RefusedView } from "../../admin/peers.js";
import type { SidecarView, SitesView } from "../../admin/sites.js";
import { parseAddress } from "../../peers/address.js";
import { isLoopback } from "../../peers/ranges.js";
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
const REFUSED_COLUMNS = [...columns(["REFUSED", "ADDRESS"], ["TIMES", "LAST"]), { title: "WHY" }];

const STATUS_STYLES = { ESTA: "green", REMOTE: "dim", CONN: "red", NONE: "red" } as const;

function peerRow(peer: PeerView): Text[] {
  return [
    peer.clash ? { text: peer.name, style: "red" } : peer.name,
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

function remarks({ name, absentMs, lastError, clash, tables }: PeerView): Text[][] {
  const lines: Text[][] = [];
  if (clash) {
    lines.push([
      { text: name, style: "red" },
      `: at ${clash.addresses.join(" and ")}, ${clash.message} `,
      { text: "[DUPLICATE_NAME]", style: "dim" },
    ]);
  }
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

function refusedRow({ name = "-", address, count, ageMs, message, code }: RefusedView): Text[] {
  return [{ text: name, style: "red" }, address, count, formatSpan(ageMs), `${message} [${code}]`];
}

/**
 * Two pods of one name, each with its own sidecar, look like one node that has two sidecars. A node
 * that comes over loopback seldom has a second, so the doubt is worth a line.
 */
function namesakes(
  { name, status, address = "" }: PeerView,
  sidecars: readonly SidecarView[],
): Text[][] {
  if (status !== "ESTA" || !isLoopback(parseAddress(address)?.host ?? "")) return [];
  const count = sidecars.filter(({ nodes }) => nodes.includes(name)).length;
  if (count === 0) return [];
  return [
    [
      { text: name, style: "yellow" },
      `: also at ${count === 1 ? "another sidecar" : `${count} other sidecars`}; unless it is the same HAProxy, `,
      "their counts are not summed: give each sidecar its pod's name with --node-name",
    ],
  ];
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
  // A running stickd that is older than this command sends none.
  refused: readonly RefusedView[] = [],
): Promise<void> {
  await printNodes(output, peers);
  if (refused.length > 0) {
    await output.line();
    await output.table(REFUSED_COLUMNS, refused.map(refusedRow));
  }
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
  const lines = peers.flatMap((peer) => namesakes(peer, sidecars));
  if (lines.length > 0) await output.line();
  for (const line of lines) await output.line(...line);
}
