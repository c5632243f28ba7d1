/** Who is connected: admits peers, keeps one connection per node, and logs comings and goings. */
import { CLOSE_MESSAGES, PeerError, type CloseReason } from "../protocol/errors.js";
import type { Hello } from "../protocol/handshake.js";
import type { PeerListener, PeerOutput } from "../protocol/peer.js";
import type { Notice, Notify } from "../notice.js";
import type { Connection } from "./connection.js";
import { Rivalry } from "./rivalry.js";
import { isRoutine } from "./status.js";

/** Where established connections go. */
export interface PeerHost {
  /** Returns undefined if it has no room for another node. */
  connect(
    name: string,
    address: string,
    output: PeerOutput,
    nowMs: number,
  ): PeerListener | undefined;
  /** Does a bounded slice of work, and returns when to be called again at the latest. */
  work(nowMs: number): number;
  /** When `work` last moved updates. A host without it is never kept waiting. */
  readonly batchMs?: number;
  /** Takes in what has come by another way than the peers, for `isUrgent` to tell of. */
  read?(nowMs: number): void;
  /** It has something that must not wait for the next batch. */
  readonly isUrgent?: boolean;
}

type Subject = Pick<Connection, "name" | "address" | "direction"> & { readonly node?: string };

/** Adds who the notice is about. */
export function about({ name, node, address, direction }: Subject, notice: Notice): Notice {
  const fields: Record<string, string> = {};
  if (name !== undefined) fields.peer = node ?? name;
  if (name !== undefined && name !== fields.peer) fields.localpeer = name;
  return { ...notice, fields: { ...fields, address, direction, ...notice.fields } };
}

export function endNotice(subject: Subject, { code, details = {} }: CloseReason): Notice {
  const level = isRoutine(code) ? "info" : "warn";
  return about(subject, { level, code, message: CLOSE_MESSAGES[code], fields: details });
}

function processOf({ remote, pid }: Connection): string {
  return `${remote.host} ${pid}`;
}

export class Roster {
  readonly #byName = new Map<string, { connection: Connection; rivalry: Rivalry }>();
  #callers = 0;

  constructor(
    private readonly host: PeerHost,
    private readonly notify: Notify,
  ) {}

  /** The established connection of that node. */
  get(name: string): Connection | undefined {
    return this.#byName.get(name)?.connection;
  }

  get connections(): Connection[] {
    return [...this.#byName.values()].map(({ connection }) => connection);
  }

  get size(): number {
    return this.#byName.size;
  }

  /** How many of the established connections were dialled by the peer. */
  get callers(): number {
    return this.#callers;
  }

  /** As in HAProxy, the newer connection wins: the older may be to a process that is gone. */
  join(connection: Connection, output: PeerOutput, hello: Hello, nowMs: number): PeerListener {
    const { node: name = "" } = connection;
    const older = this.#byName.get(name);
    const rivalry = older?.rivalry ?? new Rivalry();
    if (older) {
      this.#checkRivals(older.connection, connection, rivalry, nowMs);
      older.connection.session.close({ code: "REPLACED" }, nowMs);
    }
    const listener = this.host.connect(name, connection.address, output, nowMs);
    if (!listener) throw new PeerError("TOO_MANY_NODES");
    this.#byName.set(name, { connection, rivalry });
    if (connection.direction === "in") this.#callers++;
    const fields = { version: hello.version, transport: connection.identity ? "tls" : "tcp" };
    this.log(connection, { level: "info", code: "CONNECTED", message: "peer connected", fields });
    return listener;
  }

  /** Returns whether the connection had been established. */
  leave(connection: Connection): boolean {
    const { node: name } = connection;
    if (name === undefined || this.get(name) !== connection) return false;
    if (connection.direction === "in") this.#callers--;
    return this.#byName.delete(name);
  }

  private log(connection: Connection, notice: Notice): void {
    this.notify(about(connection, notice));
  }

  #checkRivals(older: Connection, newer: Connection, rivalry: Rivalry, nowMs: number): void {
    // A call of ours that crosses one of theirs is a collision with the same node.
    if (older.direction === "out" || newer.direction === "out") return;
    if (!rivalry.displace(processOf(older), processOf(newer), nowMs)) return;
    this.log(newer, {
      level: "warn",
      code: "DUPLICATE_NAME",
      message:
        "two live nodes share this name and displace each other; give each its own localpeer",
      fields: { peerPid: newer.pid, otherAddress: older.address, otherPid: older.pid },
    });
  }
}
