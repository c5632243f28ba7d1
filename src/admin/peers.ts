/** What the network and the engine each know of the peers, put together for an operator. */
import type { RefusedCaller } from "../peers/refused-callers.js";
import { CLASH_MESSAGE, type Clash } from "../peers/rivalry.js";
import type { NetworkStatus, PeerStatus } from "../peers/status.js";
import { escapeText, escapeWord } from "../protocol/text.js";
import {
  MISMATCH_MESSAGES,
  type ConnectionStatus,
  type Door,
  type Mismatch,
  type MismatchCode,
  type Role,
  type TableTraffic,
} from "../sync/index.js";
import { backlogLimit, countFeeds } from "./backlog.js";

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
  readonly resync?: ConnectionStatus["resync"];
  readonly inSync: boolean;
  readonly reconnects: number;
  readonly lastError?: ErrorView;
  /** Two live nodes go by this name. The message says what to do. */
  readonly clash?: {
    readonly addresses: string[];
    readonly message: string;
    readonly ageMs: number;
  };
  readonly tables: PeerTableView[];
}

interface ErrorView {
  readonly code: string;
  readonly message: string;
  readonly ageMs: number;
}

export interface RefusedView extends ErrorView {
  /** The peer name that it gave, if it came that far. */
  readonly name?: string;
  /** Without the port, which differs at each call. */
  readonly address: string;
  readonly count: number;
}

function errorOf(error: NonNullable<PeerStatus["lastError"]>): ErrorView {
  const details = Object.entries(error.details ?? {})
    .map(([name, value]) => `${name}: ${escapeText(String(value))}`)
    .join(", ");
  const message = details ? `${error.message} (${details})` : error.message;
  return { code: error.code, message, ageMs: error.ageMs };
}

function clashOf({ addresses, fix, ageMs }: Clash): PeerView["clash"] {
  const message = `${CLASH_MESSAGE}, so their counts are not summed; ${fix}`;
  return { addresses: [...addresses], message, ageMs };
}

export function describeRefused(callers: readonly RefusedCaller[]): RefusedView[] {
  return callers.map((caller) => ({
    name: caller.name && escapeWord(caller.name),
    address: caller.host,
    count: caller.count,
    ...errorOf(caller),
  }));
}

function tablesOf(
  door: Door,
  peer: string,
  names: string[],
  traffic: ReadonlyMap<string, TableTraffic>,
  limit: number,
): PeerTableView[] {
  const own = door.mismatches.filter((mismatch) => mismatch.peer === peer);
  const explain = ({ code, detail }: Mismatch): PeerTableView["mismatches"][number] => ({
    code,
    message: `${MISMATCH_MESSAGES[code]}; ${escapeText(detail)}`,
  });
  return names.sort().map((name) => {
    const counts = traffic.get(name);
    const unsent = counts?.unsent ?? 0;
    return {
      name: escapeWord(name),
      role: counts?.role ?? door.assignmentOf(name).role,
      updatesIn: counts?.received ?? 0,
      updatesOut: counts?.sent ?? 0,
      unsent: Math.min(unsent, limit),
      hasMoreUnsent: unsent > limit,
      unacknowledged: counts?.unacknowledged ?? 0,
      mismatches: own.filter(({ table }) => table === name).map(explain),
    };
  });
}

/** By name. After a restart, a node that has not come back is known only to the engine. */
export function describePeers(door: Door, { peers }: NetworkStatus, nowMs: number): PeerView[] {
  const statuses = new Map(peers.map((peer) => [peer.name, peer]));
  const nodes = new Map(door.describeNodes().map((node) => [node.name, node]));
  const connections = door.describeConnections();
  const limit = backlogLimit(countFeeds(connections));
  const trafficByNode = door.trafficByTable(limit + 1);
  return [...new Set([...statuses.keys(), ...nodes.keys()])].sort().map((name) => {
    const status = statuses.get(name);
    const connection = connections.get(name);
    const { presence, absentSinceMs, tables = [] } = nodes.get(name) ?? {};
    const traffic = new Map(trafficByNode.get(name)?.map((table) => [table.name, table]));
    const isListed = connection && connection.resync !== "learning";
    const tableNames = isListed ? [...traffic.keys()] : tables.map((table) => table.name);
    const idle = presence === "elsewhere" ? "REMOTE" : "NONE";
    return {
      name: escapeWord(name),
      status: connection ? "ESTA" : status?.isDialled ? "CONN" : idle,
      address: status?.address,
      direction: status?.direction,
      tls: status?.isTls,
      uptimeMs: connection && nowMs - connection.sinceMs,
      absentMs: absentSinceMs === undefined ? undefined : nowMs - absentSinceMs,
      lastHeartbeatAgeMs: status?.heartbeatAgeMs,
      resync: connection?.resync,
      inSync: connection?.resync === "finished",
      reconnects: status?.reconnects ?? 0,
      lastError: status?.lastError && errorOf(status.lastError),
      clash: status?.clash && clashOf(status.clash),
      tables: tablesOf(door, name, tableNames, traffic, limit),
    };
  });
}
