/**
 * What is known of each node, across its connections. A name gets a record by being configured or
 * by connecting, never by being refused, so strangers cannot fill it. Times are given as ages.
 */
import { formatAddress } from "./address.js";
import { CLOSE_MESSAGES, type CloseCode, type CloseReason } from "../protocol/errors.js";
import type { Connection } from "./connection.js";
import type { PeerSetting } from "./options.js";

/** Beyond it, the peer that left first and is not configured is dropped. */
const MAX_ABSENT = 4096;

const ROUTINE_ENDS: ReadonlySet<CloseCode> = new Set([
  "PEER_CLOSED",
  "REPLACED",
  "RECONFIGURED",
  "STOPPING",
]);
const TRAFFIC = ["messagesIn", "messagesOut", "bytesIn", "bytesOut"] as const;

type Traffic = Record<(typeof TRAFFIC)[number], number>;
type Counts = Partial<Record<CloseCode, number>>;

/** Names and details are strangers' bytes, one character per byte. */
export interface PeerStatus extends Readonly<Traffic> {
  readonly name: string;
  readonly isConnected: boolean;
  /** Whether `--peer` names it outright, and not by a pattern. */
  readonly isConfigured: boolean;
  readonly isDialled: boolean;
  /** Of its latest connection; before the first, the address that we dial, if any. */
  readonly address?: string;
  readonly direction?: "in" | "out";
  readonly isTls?: boolean;
  /** How long it has been connected, or gone. Absent if it never connected. */
  readonly stateAgeMs?: number;
  /** HAProxy sends heartbeats only while it has no updates to send. */
  readonly heartbeatAgeMs?: number;
  readonly reconnects: number;
  readonly errors: Readonly<Counts>;
  readonly lastError?: CloseReason & { readonly message: string; readonly ageMs: number };
}

export interface NetworkStatus {
  /** By name. */
  readonly peers: readonly PeerStatus[];
  /** Callers that were turned away, logged or not. */
  readonly refusals: Readonly<Counts>;
}

interface History {
  live?: Connection;
  latest?: Pick<PeerStatus, "address" | "direction" | "isTls">;
  changedMs?: number;
  heartbeatMs?: number;
  connects: number;
  /** Of the connections that have ended. */
  readonly traffic: Traffic;
  readonly errors: Counts;
  lastError?: CloseReason & { readonly atMs: number };
}

export function isRoutine(code: CloseCode): boolean {
  return ROUTINE_ENDS.has(code);
}

function newHistory(): History {
  const traffic = { messagesIn: 0, messagesOut: 0, bytesIn: 0, bytesOut: 0 };
  return { connects: 0, traffic, errors: {} };
}

export class Ledger {
  readonly #histories = new Map<string, History>();
  /** Those that are neither connected nor configured, in order of leaving. */
  readonly #absent = new Set<string>();
  readonly #refusals: Counts = {};
  #configured = new Map<string, PeerSetting>();

  configure(nodes: readonly PeerSetting[]): void {
    // Of two settings for one node, the one with an address comes last, and so counts.
    const ordered = nodes.toSorted((a, b) => Number(!b.address) - Number(!a.address));
    this.#configured = new Map(ordered.map((node) => [node.name, node]));
    for (const name of this.#configured.keys()) {
      this.#absent.delete(name);
      if (!this.#histories.has(name)) this.#histories.set(name, newHistory());
    }
    for (const [name, { live, connects }] of this.#histories) {
      if (connects === 0 && !this.#configured.has(name)) this.#histories.delete(name);
      else if (!live) this.#noteAbsent(name);
    }
  }

  joined(name: string, connection: Connection, nowMs: number): void {
    const history = this.#histories.get(name) ?? newHistory();
    const { address, direction, identity } = connection;
    history.live = connection;
    history.latest = { address, direction, isTls: identity !== undefined };
    history.changedMs = nowMs;
    history.connects++;
    this.#histories.set(name, history);
    this.#absent.delete(name);
  }

  /** Any connection has ended, established or not. */
  ended(connection: Connection, { code, details }: CloseReason, nowMs: number): void {
    const { node: name = "", session } = connection;
    const history = this.#histories.get(name);
    if (!history) return;
    if (!isRoutine(code)) {
      history.errors[code] = (history.errors[code] ?? 0) + 1;
      history.lastError = { code, details, atMs: nowMs };
    }
    if (history.live !== connection) return;
    for (const field of TRAFFIC) history.traffic[field] += session.counters[field];
    history.heartbeatMs = session.counters.lastHeartbeatMs ?? history.heartbeatMs;
    history.live = undefined;
    history.changedMs = nowMs;
    this.#noteAbsent(name);
  }

  /** A configured peer stays listed, as one that never connected. */
  forget(name: string): void {
    this.#absent.delete(name);
    if (this.#configured.has(name)) this.#histories.set(name, newHistory());
    else this.#histories.delete(name);
  }

  refused(code: CloseCode): void {
    this.#refusals[code] = (this.#refusals[code] ?? 0) + 1;
  }

  /** A copy, which later events do not change. */
  status(nowMs: number): NetworkStatus {
    const histories = [...this.#histories].sort(([a], [b]) => (a < b ? -1 : 1));
    const peers = histories.map(([name, history]) => this.#describe(name, history, nowMs));
    return { peers, refusals: { ...this.#refusals } };
  }

  #describe(name: string, history: History, nowMs: number): PeerStatus {
    const ageOf = (atMs?: number): number | undefined => (atMs === undefined ? atMs : nowMs - atMs);
    const { live, lastError } = history;
    const counters = live?.session.counters;
    const traffic = { ...history.traffic };
    for (const field of TRAFFIC) traffic[field] += counters?.[field] ?? 0;
    const dialled = this.#configured.get(name)?.address;
    return {
      name,
      isConnected: live !== undefined,
      isConfigured: this.#configured.has(name),
      isDialled: dialled !== undefined,
      ...(history.latest ?? (dialled && { address: formatAddress(dialled), direction: "out" })),
      stateAgeMs: ageOf(history.changedMs),
      heartbeatAgeMs: ageOf(counters?.lastHeartbeatMs ?? history.heartbeatMs),
      ...traffic,
      reconnects: Math.max(0, history.connects - 1),
      errors: { ...history.errors },
      lastError: lastError && {
        code: lastError.code,
        message: CLOSE_MESSAGES[lastError.code],
        details: lastError.details,
        ageMs: nowMs - lastError.atMs,
      },
    };
  }

  #noteAbsent(name: string): void {
    if (this.#configured.has(name) || this.#absent.add(name).size <= MAX_ABSENT) return;
    const [oldest] = this.#absent;
    this.#absent.delete(oldest);
    this.#histories.delete(oldest);
  }
}
