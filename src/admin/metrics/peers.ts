/** The metrics of the peers, from the engine's connections and the network's counts. */
import type { NetworkStatus, PeerStatus } from "../../peers/status.js";
import { escapeWord } from "../../protocol/text.js";
import type { Door, Traffic } from "../../sync/index.js";
import { backlogLimit, countFeeds } from "../backlog.js";
import { family, type Family, type Labels, type Reading } from "./family.js";

/** Pairs of a peer and a table. Past this, each peer has one series for all of its tables. */
const MAX_FEEDS = 5000;

function feedsOf(door: Door): [Labels, Traffic][] {
  const connections = door.describeConnections();
  const pairs = countFeeds(connections);
  if (pairs > MAX_FEEDS) {
    const totals = [...door.traffic(backlogLimit(connections.size))];
    return totals.map(([name, total]) => [{ peer: escapeWord(name), table: "" }, total]);
  }
  return [...door.trafficByTable(backlogLimit(pairs))].flatMap(([name, tables]) => {
    const peer = escapeWord(name);
    return tables.map((table): [Labels, Traffic] => [
      { peer, table: escapeWord(table.name) },
      table,
    ]);
  });
}

function byCode(counts: PeerStatus["errors"], labels: Labels = {}): Reading[] {
  return Object.entries(counts).map(([code, count]) => [{ ...labels, code }, count]);
}

export function peerFamilies(door: Door, { peers }: NetworkStatus, nowMs: number): Family[] {
  const statuses = new Map(peers.map((peer) => [peer.name, peer]));
  const nodes = new Map(door.describeNodes().map((node) => [node.name, node]));
  const connections = door.describeConnections();
  const names = [...new Set([...statuses.keys(), ...nodes.keys()])]
    // A node at another site is reported by its own sidecar, and must raise no alert here.
    .filter((name) => nodes.get(name)?.presence !== "elsewhere" || statuses.get(name)?.isDialled)
    .sort();
  const each = (read: (name: string) => Reading[1]): Reading[] =>
    names.map((name) => [{ peer: escapeWord(name) }, read(name)]);
  const feeds = feedsOf(door);
  const eachTable = (field: keyof Traffic): Reading[] =>
    feeds.map(([labels, traffic]) => [labels, traffic[field]]);
  const isUp = each((name) => connections.has(name));
  const isInSync = each((name) => connections.get(name)?.resync === "finished");
  const reconnects = each((name) => statuses.get(name)?.reconnects ?? 0);
  const lastUpdates = [...nodes.values()].map(({ name, lastUpdateMs }): Reading => [
    { peer: escapeWord(name) },
    lastUpdateMs === undefined ? undefined : (Date.now() - (nowMs - lastUpdateMs)) / 1000,
  ]);
  return [
    family("peer_up", "Whether the peer is connected.", isUp),
    family("peer_in_sync", "Whether its tables are read and its restore acknowledged.", isInSync),
    family("peer_reconnects_total", "Connections after the first.", reconnects),
    family("peer_last_update_timestamp_seconds", "When it last sent an update.", lastUpdates),
    family("peer_updates_received_total", "Updates from the peer.", eachTable("received")),
    family("peer_updates_sent_total", "Updates to the peer.", eachTable("sent")),
    family("peer_unsent_updates", "Changes that wait to be sent.", eachTable("unsent")),
    family(
      "peer_unacknowledged_updates",
      "Updates sent and not yet acknowledged.",
      eachTable("unacknowledged"),
    ),
  ];
}

export function networkFamilies({ peers, refusals }: NetworkStatus): Family[] {
  const each = (field: keyof PeerStatus & `${string}${"In" | "Out"}`): Reading[] =>
    peers.map((peer) => [{ peer: escapeWord(peer.name) }, peer[field]]);
  const errors = peers.flatMap((peer) => byCode(peer.errors, { peer: escapeWord(peer.name) }));
  return [
    family("peer_messages_received_total", "Messages from the peer.", each("messagesIn")),
    family("peer_messages_sent_total", "Messages to the peer.", each("messagesOut")),
    family("peer_received_bytes_total", "Bytes from the peer.", each("bytesIn")),
    family("peer_sent_bytes_total", "Bytes to the peer.", each("bytesOut")),
    family("peer_errors_total", "Connections and calls that ended in an error.", errors),
    family("refused_connections_total", "Callers that were turned away.", byCode(refusals)),
  ];
}
