/** The metrics of the peers, from the engine's links and the network's counts. */
import type { NetworkStatus, PeerStatus } from "../../peers/status.js";
import { escapeWord } from "../../protocol/text.js";
import type { Engine } from "../../sync/engine.js";
import type { Link } from "../../sync/link/link.js";
import { backlogLimit } from "../backlog.js";
import { family, type Family, type Labels, type Reading } from "./family.js";

/** Pairs of a peer and a table. Past this, each peer has one series for all of its tables. */
const MAX_FEEDS = 5000;

interface Feed {
  readonly labels: Labels;
  received: number;
  sent: number;
  unsent: number;
  unacknowledged: number;
}

function feedsOf(links: readonly Link[]): Feed[] {
  const pairs = links.reduce((sum, { peerTables }) => sum + peerTables.all.length, 0);
  const isSummed = pairs > MAX_FEEDS;
  const limit = backlogLimit(isSummed ? links.length : pairs);
  return links.flatMap(({ node, peerTables: { all }, outbox }): Feed[] => {
    const peer = escapeWord(node.name);
    if (isSummed) {
      const { sent, acknowledged } = outbox;
      const received = all.reduce((sum, { inbox }) => sum + inbox.received, 0);
      const unsent = all.reduce((sum, { binding }) => sum + binding.backlog(limit - sum), 0);
      const labels = { peer, table: "" };
      return [{ labels, received, sent, unsent, unacknowledged: sent - acknowledged }];
    }
    return all.map(({ inbox: { definition, received }, binding }) => ({
      labels: { peer, table: escapeWord(definition.name) },
      received,
      unsent: binding.backlog(limit),
      ...outbox.countsFor(definition.name),
    }));
  });
}

function byCode(counts: PeerStatus["errors"], labels: Labels = {}): Reading[] {
  return Object.entries(counts).map(([code, count]) => [{ ...labels, code }, count]);
}

export function peerFamilies(engine: Engine, { peers }: NetworkStatus, nowMs: number): Family[] {
  const { fleet } = engine.context;
  const statuses = new Map(peers.map((peer) => [peer.name, peer]));
  const links = new Map(engine.links.map((link) => [link.node.name, link]));
  const names = [...new Set([...statuses.keys(), ...[...fleet.nodes].map(({ name }) => name)])]
    // A node at another site is reported by its own sidecar, and must raise no alert here.
    .filter((name) => !fleet.named(name)?.isOnlyElsewhere || statuses.get(name)?.isDialled)
    .sort();
  const each = (read: (name: string) => Reading[1]): Reading[] =>
    names.map((name) => [{ peer: escapeWord(name) }, read(name)]);
  const feeds = feedsOf(engine.links);
  const eachTable = (field: Exclude<keyof Feed, "labels">): Reading[] =>
    feeds.map((feed) => [feed.labels, feed[field]]);
  const isUp = each((name) => links.has(name));
  const isInSync = each((name) => links.get(name)?.isInSync ?? false);
  const reconnects = each((name) => statuses.get(name)?.reconnects ?? 0);
  const lastUpdates = [...fleet.nodes].map(({ name, lastUpdateMs }): Reading => [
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
