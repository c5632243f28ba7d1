/**
 * Joins a socket to a session. Socket events only note what happened and wake the owner, which
 * decides when each connection reads and writes.
 */
import type { Socket } from "node:net";
import { formatAddress, type Address } from "../config/address.js";
import type { CloseReason } from "../protocol/errors.js";
import type { Hello } from "../protocol/handshake.js";
import type { PeerListener, PeerOutput } from "../protocol/peer.js";
import { Session } from "../protocol/session.js";

// Node reads up to 32 chunks of 64 KiB from one socket in a turn, unless it is paused.
const MAX_WAITING_CHUNKS = 2;
// How long a closed connection's last words get to leave.
const LINGER_MS = 1_000;

export interface ConnectionOwner {
  /** Throws a `PeerError` to refuse the peer. */
  open(connection: Connection, output: PeerOutput, hello: Hello, nowMs: number): PeerListener;
  unusableTable(connection: Connection, table: string, reason: string): void;
  closed(connection: Connection, reason: CloseReason, nowMs: number): void;
  /** There is something for `read`. */
  readable(connection: Connection): void;
  writable(): void;
}

export class Connection {
  readonly session: Session;
  readonly direction: "in" | "out";
  /** The peer's name, once it is known. */
  name: string | undefined;
  /** The pid that a caller gave. */
  pid = 0;
  readonly #waiting: Buffer[] = [];
  /** Takes effect after the chunks that came before it. */
  #socketEnd: CloseReason | undefined;
  #isClosed = false;

  /** `ownHello` is given for a socket that we dialled. */
  constructor(
    private readonly socket: Socket,
    readonly remote: Address,
    private readonly owner: ConnectionOwner,
    nowMs: number,
    ownHello?: Hello,
  ) {
    this.direction = ownHello ? "out" : "in";
    this.name = ownHello?.called;
    this.session = new Session(
      {
        open: (hello, output, atMs) => {
          if (!ownHello) ({ caller: this.name, pid: this.pid } = hello);
          return owner.open(this, output, hello, atMs);
        },
        unusableTable: (table, reason) => owner.unusableTable(this, table, reason),
        closed: (reason, atMs) => {
          this.#hangUp(atMs);
          owner.closed(this, reason, atMs);
        },
      },
      nowMs,
      ownHello,
    );
    this.#watch();
  }

  get address(): string {
    return formatAddress(this.remote);
  }

  get isConnecting(): boolean {
    return this.socket.connecting;
  }

  /** Gives the session one chunk, or the socket's end. Returns whether more is waiting. */
  read(nowMs: number): boolean {
    const chunk = this.#waiting.shift();
    if (chunk) this.session.receive(chunk, nowMs);
    if (this.#waiting.length > 0) return true;
    if (this.#socketEnd) this.session.close(this.#socketEnd, nowMs);
    else this.socket.resume();
    return false;
  }

  /** Writes what is pending. Returns whether that made room in an output that was full. */
  flush(nowMs: number): boolean {
    if (this.socket.writableNeedDrain || !this.socket.writable) return false;
    const wasFull = this.session.isFull;
    const bytes = this.session.take(nowMs);
    if (bytes) this.session.setBlocked(!this.socket.write(bytes));
    return wasFull && !this.session.isFull;
  }

  #watch(): void {
    const { socket, owner } = this;
    const end = (reason: CloseReason): void => {
      this.#socketEnd ??= reason;
      if (!this.#isClosed) owner.readable(this);
    };
    socket.on("data", (chunk: Buffer) => {
      if (this.#isClosed) return;
      if (this.#waiting.push(chunk) >= MAX_WAITING_CHUNKS) socket.pause();
      owner.readable(this);
    });
    socket.on("drain", () => {
      this.session.setBlocked(false);
      owner.writable();
    });
    socket.on("end", () => end({ code: "PEER_CLOSED" }));
    socket.on("error", ({ code, message }: NodeJS.ErrnoException) => {
      // HAProxy resets a connection as a matter of course, on a reload for one.
      if (code === "ECONNRESET" || code === "EPIPE") end({ code: "PEER_CLOSED" });
      else end({ code: "SOCKET_ERROR", details: { error: code ?? message } });
    });
  }

  #hangUp(nowMs: number): void {
    const { socket } = this;
    this.#isClosed = true;
    this.#waiting.length = 0;
    if (socket.connecting || !socket.writable) {
      socket.destroy();
      return;
    }
    const lastWords = this.session.take(nowMs);
    if (lastWords) socket.write(lastWords);
    // Closing with input unread would send a reset, which can overtake the last words.
    socket.end().resume();
    const timer = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once("close", () => clearTimeout(timer));
  }
}
