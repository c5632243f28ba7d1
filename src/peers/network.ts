/**
 * Listens, dials, and drives every connection and the host. One turn reads a share of the input,
 * lets the host work, then writes: so a lone update leaves at once, and batches grow with the load.
 */
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import type { Address } from "../config/address.js";
import type { CloseReason } from "../protocol/errors.js";
import type { Hello } from "../protocol/handshake.js";
import { TICK_INTERVAL_MS } from "../protocol/session.js";
import { listen } from "../startup.js";
import type { Notify } from "../sync/notice.js";
import { checkCaller } from "./admission.js";
import { Connection, type ConnectionOwner } from "./connection.js";
import { DialSchedule } from "./dial-schedule.js";
import type { NetworkOptions } from "./options.js";
import { Roster, type PeerHost } from "./roster.js";
import { Turns } from "./turns.js";

const MAX_CALLERS = 4096;
/** After this long in one turn, connections with input wait for the next, in order. */
const READ_BUDGET_MS = 5;

export type { NetworkOptions };

interface Target {
  readonly address: Address;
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
  #nextTickMs = 0;

  constructor(
    private options: NetworkOptions,
    private readonly host: PeerHost,
    private readonly notify: Notify,
    now: () => number = () => Math.floor(performance.now()),
  ) {
    this.#turns = new Turns(() => this.#turn(), now);
    this.#roster = new Roster(host, notify);
    this.#owner = this.#createOwner();
    for (const { name, address } of options.peers) {
      if (address) this.#targets.set(name, { address, schedule: new DialSchedule(Math.random) });
    }
    this.#server.maxConnections = MAX_CALLERS;
    this.#server.on("drop", () => {
      const message = "the limit on connections is reached";
      const fields = { limit: MAX_CALLERS };
      notify({ level: "warn", code: "TOO_MANY_CONNECTIONS", message, fields });
    });
  }

  /** Returns the address that it listens on. */
  async start(bind: Address): Promise<Address> {
    const address = await listen(this.#server, bind, "--bind", this.notify);
    this.#turns.wake();
    return address;
  }

  reconfigure(options: NetworkOptions): void {
    this.options = options;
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

  #createOwner(): ConnectionOwner {
    const patterns = this.options.peers.map(({ name }) => name);
    return {
      open: (connection, output, hello, nowMs) => {
        if (connection.direction === "out")
          return this.#roster.join(connection, output, hello, nowMs);
        checkCaller(hello, this.options.name, patterns);
        const listener = this.#roster.join(connection, output, hello, nowMs);
        // A call whose hello has left is let run: HAProxy will drop its own connection for it.
        const call = this.#targets.get(hello.caller)?.call;
        if (call?.isConnecting) call.session.close({ code: "REPLACED" }, nowMs);
        return listener;
      },
      unusableTable: (connection, table, reason) => {
        const message = "the updates of this table are passed over";
        const fields = { table, reason };
        this.#roster.log(connection, { level: "warn", code: "UNUSABLE_TABLE", message, fields });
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
    const remote = { host: socket.remoteAddress ?? "unknown", port: socket.remotePort ?? 0 };
    this.#connections.add(new Connection(socket, remote, this.#owner, this.#turns.now()));
  }

  /** Places the calls that are due, and returns when the next one is. */
  #dial(nowMs: number): number {
    let nextMs = Infinity;
    for (const [called, target] of this.#targets) {
      if (target.call || this.#roster.get(called)) continue;
      const { dueMs, version } = target.schedule;
      if (dueMs > nowMs) {
        nextMs = Math.min(nextMs, dueMs);
        continue;
      }
      const hello: Hello = { version, called, caller: this.options.name, pid: process.pid };
      const socket = connect({ ...target.address, noDelay: true, allowHalfOpen: true });
      target.call = new Connection(socket, target.address, this.#owner, nowMs, hello);
      this.#connections.add(target.call);
    }
    return nextMs;
  }

  #closed(connection: Connection, reason: CloseReason, nowMs: number): void {
    this.#connections.delete(connection);
    this.#readable.delete(connection);
    const wasEstablished = this.#roster.leave(connection);
    const target = this.#targets.get(connection.name ?? "");
    // A TCP health check connects and leaves without a word.
    let isNews = connection.session.counters.bytesIn > 0 || reason.code === "HANDSHAKE_TIMEOUT";
    if (wasEstablished) target?.schedule.disconnected(nowMs);
    if (target?.call === connection) {
      target.call = undefined;
      if (!wasEstablished) isNews = target.schedule.failed(reason.code, nowMs);
    }
    if (isNews) this.#roster.logEnd(connection, reason);
  }

  #turn(): number {
    this.#read();
    const nowMs = this.#turns.now();
    if (nowMs >= this.#nextTickMs) {
      this.#nextTickMs = nowMs + TICK_INTERVAL_MS;
      for (const { session } of this.#connections) session.tick(nowMs);
    }
    let dueMs = Math.min(this.#nextTickMs, this.#dial(nowMs), this.host.work(nowMs));
    for (const connection of this.#connections) {
      if (connection.flush(nowMs)) dueMs = nowMs;
    }
    return this.#readable.size > 0 ? nowMs : dueMs;
  }

  /** One chunk from each connection at most, so that a fast sender starves nobody. */
  #read(): void {
    const startMs = this.#turns.now();
    let nowMs = startMs;
    for (const connection of [...this.#readable]) {
      if (!this.#readable.delete(connection)) continue;
      if (connection.read(nowMs)) this.#readable.add(connection);
      nowMs = this.#turns.now();
      if (nowMs - startMs >= READ_BUDGET_MS) return;
    }
  }
}
