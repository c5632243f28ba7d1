/** The metrics of the peers, from the figures of `show peers` and the network's counts. */
import type { NetworkStatus, PeerStatus } from "../../peers/status.js";
import { escapeWord } from "../../protocol/text.js";
import type { Fleet } from "../../sync/fleet.js";
import type { PeerTableView, PeerView } from "../peers.js";
import { family, type Family, type Labels, type Reading } from "./family.js";

function byCode(counts: PeerStatus["errors"], labels: Labels = {}): Reading[] {
  return Object.entries(counts).map(([code, count]) => [{ ...labels, code }, count]);
}

export function peerFamilies(peers: readonly PeerView[], fleet: Fleet, nowMs: number): Family[] {
  const each = (read: (peer: PeerView) => Reading[1]): Reading[] =>
    // A node at another site is reported by its own sidecar, and must raise no alert here.
    peers
      .filter(({ status }) => status !== "REMOTE")
      .map((peer) => [{ peer: peer.name }, read(peer)]);
  const eachTable = (field: keyof PeerTableView & `u${string}`): Reading[] =>
    peers
      .filter(({ status }) => status === "ESTA")
      .flatMap(({ name: peer, tables }) =>
        tables.map((table): Reading => [{ peer, table: table.name }, table[field]]),
      );
  const isUp = each(({ status }) => status === "ESTA");
  const isInSync = each(({ inSync }) => inSync);
  const reconnects = each((peer) => peer.reconnects);
  const lastUpdates = [...fleet.nodes].map(({ name, lastUpdateMs }): Reading => [
    { peer: escapeWord(name) },
    lastUpdateMs === undefined ? undefined : (Date.now() - (nowMs - lastUpdateMs)) / 1000,
  ]);
  return [
    family("peer_up", "Whether the peer is connected.", isUp),
    family("peer_in_sync", "Whether its tables are read and its restore acknowledged.", isInSync),
    family("peer_reconnects_total", "Connections after the first.", reconnects),
    family("peer_last_update_timestamp_seconds", "When it last sent an update.", lastUpdates),
    family("peer_updates_received_total", "Updates from the peer.", eachTable("updatesIn")),
    family("peer_updates_sent_total", "Updates to the peer.", eachTable("updatesOut")),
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
