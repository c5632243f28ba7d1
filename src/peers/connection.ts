/**
 * Joins a socket to a session. Socket events only note what happened and wake the owner, which
 * decides when each connection reads and writes.
 */
import type { Socket } from "node:net";
import { formatAddress, type Address } from "./address.js";
import type { CloseReason } from "../protocol/errors.js";
import type { Hello } from "../protocol/handshake.js";
import type { PeerListener, PeerOutput } from "../protocol/peer.js";
import { Session } from "../protocol/session.js";
import type { Identity } from "./admission.js";
import { looksLikeTls, reasonForError, type TlsHandshake } from "./tls-handshake.js";

// Node reads up to 32 chunks of 64 KiB from one socket in a turn, unless it is paused.
const MAX_WAITING_CHUNKS = 2;
// About 250 updates. The owner looks at the clock between pieces.
const MAX_PIECE_BYTES = 4096;
// A table costs a hundred times as much as an update, so pieces are small where tables are new.
const MIN_PIECE_BYTES = 256;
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
  /** What `--node-name` makes of it. The owner sets it. */
  node: string | undefined;
  /** The pid that a caller gave. */
  pid = 0;
  /** Set once TLS is up. */
  identity: Identity | undefined;
  /** The TCP socket, and then the TLS one over it. */
  #socket: Socket;
  /** Until the peer is verified, nothing is read or written. */
  #isSecuring = false;
  readonly #waiting: Buffer[] = [];
  /** Takes effect after the chunks that came before it. */
  #socketEnd: CloseReason | undefined;
  #isClosed = false;
  #pieceBytes = MIN_PIECE_BYTES;

  /** `ownHello` is given for a socket that we dialled. */
  constructor(
    socket: Socket,
    readonly remote: Address,
    private readonly owner: ConnectionOwner,
    nowMs: number,
    { ownHello, tls }: { ownHello?: Hello; tls?: TlsHandshake },
  ) {
    this.#socket = socket;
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
          owner.closed(this, this.#explain(reason), atMs);
        },
      },
      nowMs,
      ownHello,
    );
    if (tls) this.#secure(tls);
    else this.#watch();
  }

  get address(): string {
    return formatAddress(this.remote);
  }

  get isConnecting(): boolean {
    return this.#socket.connecting || this.#isSecuring;
  }

  /** Closes with no last words, and frees the socket at once. */
  abort(reason: CloseReason, nowMs: number): void {
    this.#socket.destroy();
    this.session.close(reason, nowMs);
  }

  /** Gives the session one piece of input, or the socket's end. Returns whether more is waiting. */
  read(nowMs: number): boolean {
    let chunk = this.#waiting.shift();
    if (chunk) {
      if (chunk.length > this.#pieceBytes) {
        this.#waiting.unshift(chunk.subarray(this.#pieceBytes));
        chunk = chunk.subarray(0, this.#pieceBytes);
      }
      const { bytesIn, tablesIn } = this.session;
      const isFirstPlain = !this.identity && bytesIn === 0;
      if (isFirstPlain && looksLikeTls(chunk)) this.abort({ code: "TLS_UNEXPECTED" }, nowMs);
      else this.session.receive(chunk, nowMs);
      const hasNewTables = this.session.tablesIn > tablesIn;
      this.#pieceBytes = hasNewTables
        ? MIN_PIECE_BYTES
        : Math.min(2 * this.#pieceBytes, MAX_PIECE_BYTES);
    }
    if (this.#waiting.length > 0) return true;
    if (this.#socketEnd) this.session.close(this.#socketEnd, nowMs);
    else this.#socket.resume();
    return false;
  }

  /** Writes what is pending. Returns whether that made room in an output that was full. */
  flush(nowMs: number): boolean {
    if (this.#isSecuring || this.#socket.writableNeedDrain || !this.#socket.writable) return false;
    const wasFull = this.session.isFull;
    const bytes = this.session.take(nowMs);
    if (bytes) this.session.setBlocked(!this.#socket.write(bytes));
    if (this.#socket.writableLength === 0) this.session.reclaim();
    return wasFull && !this.session.isFull;
  }

  #end(reason: CloseReason): void {
    this.#socketEnd ??= reason;
    if (!this.#isClosed) this.owner.readable(this);
  }

  /** A peer that differs from us on TLS hangs up on our call, and says nothing that we can read. */
  #explain(reason: CloseReason): CloseReason {
    const isUnanswered = this.direction === "out" && this.session.counters.bytesIn === 0;
    if (reason.code !== "PEER_CLOSED" || !isUnanswered) return reason;
    return { code: this.#isSecuring || this.identity ? "NO_TLS_ANSWER" : "NO_ANSWER" };
  }

  #secure(handshake: TlsHandshake): void {
    this.#isSecuring = true;
    this.#socket.on("error", (error) => this.#end(reasonForError(error)));
    this.#socket.on("close", () => this.#end({ code: "PEER_CLOSED" }));
    handshake(this.#socket, (outcome) => {
      if ("code" in outcome) {
        this.#end(outcome);
        return;
      }
      ({ socket: this.#socket, identity: this.identity } = outcome);
      this.#isSecuring = false;
      this.#watch();
      this.owner.writable();
    });
  }

  #watch(): void {
    const { owner } = this;
    const socket = this.#socket;
    socket.on("data", (chunk: Buffer) => {
      if (this.#isClosed) return;
      if (this.#waiting.push(chunk) >= MAX_WAITING_CHUNKS) socket.pause();
      owner.readable(this);
    });
    socket.on("drain", () => {
      this.session.setBlocked(false);
      owner.writable();
    });
    socket.on("end", () => this.#end({ code: "PEER_CLOSED" }));
    socket.on("error", (error) => this.#end(reasonForError(error)));
  }

  #hangUp(nowMs: number): void {
    const socket = this.#socket;
    this.#isClosed = true;
    this.#waiting.length = 0;
    if (this.isConnecting || !socket.writable) {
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
