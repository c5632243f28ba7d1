/**
 * Listens, dials, and drives every connection and the host. One turn reads a share of the input,
 * lets the host work, then writes. Under steady load most turns only read: see pacer.ts.
 */
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { isDeepStrictEqual } from "node:util";
import { formatAddress, type Address } from "./address.js";
import { PeerError, type CloseReason } from "../protocol/errors.js";
import type { Hello } from "../protocol/handshake.js";
import type { PeerListener, PeerOutput } from "../protocol/peer.js";
import { TICK_INTERVAL_MS } from "../protocol/session.js";
import { listen } from "../startup.js";
import { Throttle, type Notify } from "../notice.js";
import { checkAddress, checkCaller, checkIdentity } from "./admission.js";
import { Connection, type ConnectionOwner } from "./connection.js";
import { DialSchedule } from "./dial-schedule.js";
import { Lobby } from "./lobby.js";
import { callerHost, expectedNodes, MAX_NODE_NAME_BYTES, nodeName } from "./node-name.js";
import type { NetworkOptions } from "./options.js";
import { Pacer } from "./pacer.js";
import { unmapHost } from "./ranges.js";
import { RefusalLog } from "./refusal-log.js";
import { about, endNotice, Roster, type PeerHost } from "./roster.js";
import { Ledger, type NetworkStatus } from "./status.js";
import { answerTls, callTls, type TlsHandshake } from "./tls-handshake.js";
import { Turns } from "./turns.js";

/** Room for handshakes when peers fill the cap: a node that reloads calls before it hangs up. */
const SPARE_HANDSHAKES = 16;
/** After this long in one turn, connections with input wait for the next, in order. */
const READ_BUDGET_MS = 4;
/** The host gets this many slices of work in one turn, if they fit in that time. */
const MAX_SLICES = 4;
const WORK_BUDGET_MS = 4;

export type { NetworkOptions };

interface Target {
  readonly address: Address;
  readonly node: string;
  readonly schedule: DialSchedule;
  /** Our call, until it ends. */
  call?: Connection;
}

export class Network {
  // Half-open, so that a caller that has sent all it has still gets its answer.
  readonly #server = createServer({ noDelay: true, allowHalfOpen: true }, (socket) =>
    this.#accept(socket),
  );
  readonly #turns: Turns;
  readonly #connections = new Set<Connection>();
  /** In the order in which they get to read. */
  readonly #readable = new Set<Connection>();
  readonly #targets = new Map<string, Target>();
  readonly #roster: Roster;
  readonly #owner: ConnectionOwner;
  readonly #lobby = new Lobby<Connection>();
  readonly #ledger = new Ledger();
  readonly #refusalLog: RefusalLog;
  readonly #throttle: Throttle;
  #answerTls: TlsHandshake | undefined;
  #nextTickMs = 0;
  /** The last turn left work undone. */
  #isBehind = false;

  constructor(
    private options: NetworkOptions,
    private readonly host: PeerHost,
    private readonly notify: Notify,
    now: () => number = () => Math.floor(performance.now()),
    private readonly pacer = new Pacer(false),
  ) {
    this.#turns = new Turns(() => this.#turn(), now);
    this.#roster = new Roster(host, notify);
    this.#owner = this.#createOwner();
    this.#refusalLog = new RefusalLog(notify);
    this.#throttle = new Throttle(notify);
    this.#configure(options);
  }

  /** Returns the address that it listens on. */
  async start(bind: Address): Promise<Address> {
    const address = await listen(this.#server, bind, "--bind", this.notify);
    this.#turns.wake();
    return address;
  }

  /** Closes the connections that the new options would not admit, and leaves the others up. */
  reconfigure(options: NetworkOptions): void {
    this.#configure(options);
    this.#refusalLog.reset();
    for (const connection of this.#roster.connections) {
      const refusal = this.#judge(connection);
      if (refusal) connection.session.close(refusal, this.#turns.now());
    }
    this.#turns.wake();
  }

  status(): NetworkStatus {
    return this.#ledger.status(this.#turns.now());
  }

  /** By code, logged or not. */
  get warnings(): ReadonlyMap<string, number> {
    return this.#throttle.counts;
  }

  /** Drops the record of a peer that is not connected. */
  forget(name: string): void {
    this.#ledger.forget(name);
  }

  /** Has the host work and its output written, after a change that did not come from a peer. */
  wake(): void {
    this.#turns.wake();
  }

  async stop(): Promise<void> {
    this.#turns.stop();
    const closed = once(this.#server.close(), "close");
    const nowMs = this.#turns.now();
    for (const { session } of this.#connections) session.close({ code: "STOPPING" }, nowMs);
    await closed;
  }

  #configure(options: NetworkOptions): void {
    this.#answerTls = options.tls && answerTls(options.tls);
    this.options = options;
    const wanted = new Map<string, Address>();
    for (const { name, address } of options.peers) if (address) wanted.set(name, address);
    for (const [name, { address, call }] of this.#targets) {
      if (isDeepStrictEqual(address, wanted.get(name))) continue;
      call?.session.close({ code: "RECONFIGURED" }, this.#turns.now());
      this.#targets.delete(name);
    }
    for (const [name, address] of wanted) {
      if (this.#targets.has(name)) continue;
      const node = nodeName(options.nodeName, name, address.host);
      this.#targets.set(name, { address, node, schedule: new DialSchedule(Math.random) });
    }
    this.#ledger.configure(expectedNodes(options.nodeName, options.peers));
  }

  /** Why a connection whose peer is named may not be a peer, if so. */
  #judge({ name = "", direction, remote, identity }: Connection): CloseReason | undefined {
    const { options } = this;
    const unlisted =
      direction === "in"
        ? (checkAddress(remote.host, options) ?? checkCaller(name, options))
        : undefined;
    return unlisted ?? checkIdentity(name, identity, options);
  }

  #open(connection: Connection, output: PeerOutput, hello: Hello, nowMs: number): PeerListener {
    const { name: ownName, maxConnections: limit } = this.options;
    const { called, caller } = hello;
    const isCaller = connection.direction === "in";
    const target = this.#targets.get(isCaller ? caller : called);
    const host = callerHost(connection.remote.host, target?.address.host);
    const node = (connection.node ??= nodeName(this.options.nodeName, caller, host));
    if (isCaller && called !== ownName) throw new PeerError("WRONG_NAME", { called, ownName });
    const refusal = this.#judge(connection);
    if (refusal) throw new PeerError(refusal.code, refusal.details);
    if (node.length > MAX_NODE_NAME_BYTES) {
      throw new PeerError("NODE_NAME_TOO_LONG", { limit: MAX_NODE_NAME_BYTES });
    }
    if (isCaller && this.#roster.callers >= limit && !this.#roster.get(node)) {
      throw new PeerError("TOO_MANY_CONNECTIONS", { limit });
    }
    const listener = this.#roster.join(connection, output, hello, nowMs);
    this.#ledger.joined(node, connection, nowMs);
    if (!isCaller) return listener;
    this.#lobby.leave(connection.remote.host, connection);
    // A call whose hello has left is let run: HAProxy will drop its own connection for it.
    const call = target?.node === node ? target.call : undefined;
    if (call?.isConnecting) call.session.close({ code: "REPLACED" }, nowMs);
    return listener;
  }

  #createOwner(): ConnectionOwner {
    return {
      open: (connection, output, hello, nowMs) => this.#open(connection, output, hello, nowMs),
      unusableTable: (connection, table, reason) => {
        const message = "the updates of this table are passed over";
        const fields = { table, reason };
        this.#throttle.pass(
          about(connection, { level: "warn", code: "UNUSABLE_TABLE", message, fields }),
        );
      },
      closed: (connection, reason, nowMs) => this.#closed(connection, reason, nowMs),
      readable: (connection) => {
        this.#readable.add(connection);
        this.#turns.wake();
      },
      writable: () => this.#turns.wake(),
    };
  }

  #accept(socket: Socket): void {
    const { remoteAddress, remotePort: port = 0 } = socket;
    // It was reset before we came to it.
    if (remoteAddress === undefined) {
      socket.destroy();
      return;
    }
    const remote = { host: unmapHost(remoteAddress), port };
    const nowMs = this.#turns.now();
    const refusal = checkAddress(remote.host, this.options);
    if (refusal) {
      socket.destroy();
      this.#refused(remote, undefined, refusal, nowMs);
      return;
    }
    const limit = this.options.maxConnections;
    const room = Math.max(limit - this.#roster.callers, Math.min(limit, SPARE_HANDSHAKES), 1);
    while (this.#lobby.size >= room) {
      this.#lobby.evict()?.abort({ code: "TOO_MANY_CONNECTIONS", details: { limit } }, nowMs);
    }
    const connection = new Connection(socket, remote, this.#owner, nowMs, { tls: this.#answerTls });
    this.#connections.add(connection);
    this.#lobby.enter(remote.host, connection);
    socket.once("close", () => this.#lobby.leave(remote.host, connection));
  }

  #refused(remote: Address, name: string | undefined, reason: CloseReason, nowMs: number): void {
    this.#ledger.refused(reason.code);
    const notice = endNotice({ name, address: formatAddress(remote), direction: "in" }, reason);
    this.#refusalLog.add(remote.host, notice, nowMs);
  }

  /** Places the calls that are due, and returns when the next one is. */
  #dial(nowMs: number): number {
    let nextMs = Infinity;
    for (const [called, target] of this.#targets) {
      if (target.call || this.#roster.get(target.node)) continue;
      const { dueMs, version } = target.schedule;
      if (dueMs > nowMs) {
        nextMs = Math.min(nextMs, dueMs);
        continue;
      }
      const { address } = target;
      const ownHello: Hello = { version, called, caller: this.options.name, pid: process.pid };
      // Given the host's name, `connect` looks it up each time, so a peer that moves is found.
      const socket = connect({ ...address, noDelay: true, allowHalfOpen: true });
      const tls = this.options.tls && callTls(this.options.tls, address.host, called);
      target.call = new Connection(socket, address, this.#owner, nowMs, { ownHello, tls });
      target.call.node = target.node;
      this.#connections.add(target.call);
    }
    return nextMs;
  }

  #closed(connection: Connection, reason: CloseReason, nowMs: number): void {
    this.#connections.delete(connection);
    this.#readable.delete(connection);
    const wasEstablished = this.#roster.leave(connection);
    this.#ledger.ended(connection, reason, nowMs);
    if (!wasEstablished && connection.direction === "in") {
      // A health check connects and leaves without a word.
      const isWordless = connection.session.counters.bytesIn === 0;
      const isProbe =
        isWordless && (reason.code === "PEER_CLOSED" || reason.code === "SOCKET_ERROR");
      if (isProbe || reason.code === "STOPPING") return;
      this.#refused(connection.remote, connection.name, reason, nowMs);
      return;
    }
    const named = this.#targets.get(connection.name ?? "");
    const target = named?.node === connection.node ? named : undefined;
    if (target?.call === connection) target.call = undefined;
    if (wasEstablished) target?.schedule.disconnected(nowMs);
    const isNews = wasEstablished || target?.schedule.failed(reason.code, nowMs);
    if (isNews) this.notify(endNotice(connection, reason));
  }

  #turn(): number {
    const { host, pacer } = this;
    this.#read();
    const nowMs = this.#turns.now();
    const mayWait = nowMs < pacer.dueMs && !this.#isBehind && this.#readable.size === 0;
    if (mayWait) host.read?.(nowMs);
    const dueMs = mayWait && !host.isUrgent ? pacer.dueMs : this.#batch(nowMs);
    this.#isBehind = dueMs <= nowMs;
    if (this.#isBehind) return nowMs;
    pacer.nap(nowMs);
    return Math.max(dueMs, pacer.dueMs);
  }

  /** Returns when the next is due at the latest. */
  #batch(nowMs: number): number {
    if (nowMs >= this.#nextTickMs) {
      this.#nextTickMs = nowMs + TICK_INTERVAL_MS;
      for (const { session } of this.#connections) session.tick(nowMs);
      this.#refusalLog.advance(nowMs);
      this.#throttle.advance(nowMs);
    }
    let dueMs = Math.min(this.#nextTickMs, this.#dial(nowMs), this.#work(nowMs));
    for (const connection of this.#connections) {
      if (connection.flush(nowMs)) dueMs = nowMs;
    }
    if (this.host.batchMs === nowMs)
      this.pacer.noteBatch(this.#roster.size, this.options.maxDelayMs, nowMs);
    return this.#readable.size > 0 ? nowMs : dueMs;
  }

  /** The host's slices are small, since code that runs for the first time is ten times slower. */
  #work(nowMs: number): number {
    let dueMs = this.host.work(nowMs);
    for (let slices = 1; slices < MAX_SLICES && dueMs <= nowMs; slices++) {
      if (this.#turns.now() - nowMs >= WORK_BUDGET_MS) break;
      dueMs = this.host.work(nowMs);
    }
    return dueMs;
  }

  /** A piece from each connection in turn, so that a fast sender starves nobody. */
  #read(): void {
    const startMs = this.#turns.now();
    let nowMs = startMs;
    // A connection that has more goes to the back of the set, and so comes round again.
    for (const connection of this.#readable) {
      this.#readable.delete(connection);
      if (connection.read(nowMs)) this.#readable.add(connection);
      nowMs = this.#turns.now();
      if (nowMs - startMs >= READ_BUDGET_MS) return;
    }
  }
}
