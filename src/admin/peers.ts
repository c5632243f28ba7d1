/** What the network and the engine each know of the peers, put together for an operator. */
import type { NetworkStatus, PeerStatus } from "../peers/status.js";
import { escapeText, escapeWord } from "../protocol/text.js";
import type { Engine } from "../sync/engine.js";
import type { Link } from "../sync/link/link.js";
import { MISMATCH_MESSAGES, type Mismatch, type MismatchCode } from "../sync/store/mismatches.js";
import type { Role } from "../sync/fleet/options.js";
import { backlogLimit } from "./backlog.js";

/** The counts are those of the present connection, and 0 without one. */
export interface PeerTableView {
  readonly name: string;
  readonly role: Role;
  readonly updatesIn: number;
  readonly updatesOut: number;
  readonly unsent: number;
  /** Counting stopped at `unsent`. */
  readonly hasMoreUnsent: boolean;
  readonly unacknowledged: number;
  readonly mismatches: { readonly code: MismatchCode; readonly message: string }[];
}

export interface PeerView {
  readonly name: string;
  /** HAProxy's words: established, being dialled, or neither. `REMOTE` is at another site. */
  readonly status: "ESTA" | "CONN" | "NONE" | "REMOTE";
  readonly address?: string;
  readonly direction?: "in" | "out";
  readonly tls?: boolean;
  readonly uptimeMs?: number;
  readonly absentMs?: number;
  readonly lastHeartbeatAgeMs?: number;
  /** We read its tables, then it takes what it is owed; `waiting` is for its own resync to end. */
  readonly resync?: "learning" | "waiting" | "teaching" | "finished";
  readonly inSync: boolean;
  readonly reconnects: number;
  readonly lastError?: { readonly code: string; readonly message: string; readonly ageMs: number };
  readonly tables: PeerTableView[];
}

function resyncOf(link: Link): PeerView["resync"] {
  if (link.isInSync) return "finished";
  if (!link.isListed) return "learning";
  return link.hasFinished ? "teaching" : "waiting";
}

function errorOf(error: PeerStatus["lastError"]): PeerView["lastError"] {
  if (!error) return undefined;
  const details = Object.entries(error.details ?? {})
    .map(([name, value]) => `${name}: ${escapeText(String(value))}`)
    .join(", ");
  const message = details ? `${error.message} (${details})` : error.message;
  return { code: error.code, message, ageMs: error.ageMs };
}

function tablesOf(
  engine: Engine,
  peer: string,
  link: Link | undefined,
  limit: number,
): PeerTableView[] {
  const own = engine.mismatches.filter((mismatch) => mismatch.peer === peer);
  const explain = ({ code, detail }: Mismatch): PeerTableView["mismatches"][number] => ({
    code,
    message: `${MISMATCH_MESSAGES[code]}; ${escapeText(detail)}`,
  });
  const peerTables = new Map(link?.peerTables.all.map((one) => [one.inbox.definition.name, one]));
  const names = link?.isListed
    ? [...peerTables.keys()]
    : (engine.context.fleet.named(peer)?.tables ?? []).map(({ name }) => name);
  return names.sort().map((name) => {
    const peerTable = peerTables.get(name);
    const counts = link?.outbox.countsFor(name);
    const unsent = peerTable?.binding.backlog(limit + 1) ?? 0;
    return {
      name: escapeWord(name),
      role: peerTable?.role ?? engine.catalog.assignmentOf(name).role,
      updatesIn: peerTable?.inbox.received ?? 0,
      updatesOut: counts?.sent ?? 0,
      unsent: Math.min(unsent, limit),
      hasMoreUnsent: unsent > limit,
      unacknowledged: counts?.unacknowledged ?? 0,
      mismatches: own.filter(({ table }) => table === name).map(explain),
    };
  });
}

/** By name. After a restart, a node that has not come back is known only to the engine. */
export function describePeers(engine: Engine, { peers }: NetworkStatus, nowMs: number): PeerView[] {
  const { fleet } = engine.context;
  const statuses = new Map(peers.map((peer) => [peer.name, peer]));
  const links = new Map(engine.links.map((link) => [link.node.name, link]));
  const names = new Set([...statuses.keys(), ...[...fleet.nodes].map(({ name }) => name)]);
  const feeds = engine.links.reduce((sum, link) => sum + link.peerTables.all.length, 0);
  const limit = backlogLimit(feeds);
  return [...names].sort().map((name) => {
    const status = statuses.get(name);
    const link = links.get(name);
    const node = fleet.named(name);
    const absentSinceMs = node?.isElsewhere ? undefined : node?.absentSinceMs;
    return {
      name: escapeWord(name),
      status: link ? "ESTA" : status?.isDialled ? "CONN" : node?.isElsewhere ? "REMOTE" : "NONE",
      address: status?.address,
      direction: status?.direction,
      tls: status?.isTls,
      uptimeMs: link && nowMs - link.sinceMs,
      absentMs: absentSinceMs === undefined ? undefined : nowMs - absentSinceMs,
      lastHeartbeatAgeMs: status?.heartbeatAgeMs,
      resync: link && resyncOf(link),
      inSync: link?.isInSync ?? false,
      reconnects: status?.reconnects ?? 0,
      lastError: errorOf(status?.lastError),
      tables: tablesOf(engine, name, link, limit),
    };
  });
}
