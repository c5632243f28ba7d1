/**
 * The life of one connection: handshake, messages, heartbeats and its end. It has no socket and no
 * clock. The shell gives it bytes and ticks, and takes what is to be sent.
 */
import { Decoder } from "./decoder.js";
import { Encoder } from "./encoder.js";
import { PeerError, type CloseReason } from "./errors.js";
import { Framer } from "./framer.js";
import {
  checkStatus,
  formatHello,
  LineReader,
  parseHello,
  refusalStatus,
  STATUS_OK,
  type Hello,
} from "./handshake.js";
import { MAX_OUTPUT_BYTES } from "./limits.js";
import { ERROR_PROTOCOL, ERROR_SIZE_LIMIT, type Control } from "./messages.js";
import type { PeerListener, PeerOutput } from "./peer.js";

/** The longest that the shell may leave between ticks. */
export const TICK_INTERVAL_MS = 250;

const HANDSHAKE_TIMEOUT_MS = 5_000;
// HAProxy drops a peer that is silent for 5 s.
const HEARTBEAT_INTERVAL_MS = 1_000;
// After a collision, which we may not have seen, HAProxy can give the survivor as little as 50 ms
// to 2 s. So a young connection gets a heartbeat at every tick.
const YOUNG_MS = 2_500;
// HAProxy sends a heartbeat after 3 s without updates, but none while it has updates for another
// shard. So a silent peer is prodded with the end of a lesson, which it confirms at any time.
const PROD_AFTER_MS = 4_000;
const SILENCE_LIMIT_MS = 7_000;
// It sends none while it learns from us or awaits our confirmation.
const RESYNC_SILENCE_LIMIT_MS = 30_000;

export interface SessionHost {
  /**
   * The handshake is sound. Returns who takes the peer's messages, or throws a `PeerError` to
   * refuse the peer. For a dialled session the hello is ours.
   */
  open(hello: Hello, output: PeerOutput, nowMs: number): PeerListener;
  unusableTable(name: string, reason: string): void;
  /** Called once, after the listener's `closed`. Last words may still be there to `take`. */
  closed(reason: CloseReason, nowMs: number): void;
}

export interface SessionCounters {
  readonly messagesIn: number;
  readonly messagesOut: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
  /** When the peer's last heartbeat came. */
  readonly lastHeartbeatMs: number | undefined;
}

type State =
  | { readonly kind: "handshake"; readonly reader: LineReader }
  | { readonly kind: "established"; readonly listener: PeerListener; readonly framer: Framer }
  | { readonly kind: "closed" };

export class Session {
  bytesIn = 0;
  /** How many definitions were new. */
  tablesIn = 0;
  readonly #output = new Encoder();
  #state: State;
  #messagesIn = 0;
  #bytesOut = 0;
  #lastHeartbeatMs: number | undefined;
  #heardMs: number;
  #sentMs: number;
  #isPeerLearning = false;
  #isConfirmPending = false;
  #proddedMs = -Infinity;

  /** With `ownHello` the session dials; without, it answers. */
  constructor(
    private readonly host: SessionHost,
    private startMs: number,
    private readonly ownHello?: Hello,
  ) {
    this.#heardMs = this.#sentMs = startMs;
    const reader = new LineReader(ownHello ? "BAD_STATUS" : "BAD_HELLO");
    this.#state = { kind: "handshake", reader };
    if (ownHello) this.#output.text(formatHello(ownHello));
  }

  get counters(): SessionCounters {
    return {
      messagesIn: this.#messagesIn,
      messagesOut: this.#output.messages,
      bytesIn: this.bytesIn,
      bytesOut: this.#bytesOut,
      lastHeartbeatMs: this.#lastHeartbeatMs,
    };
  }

  get isFull(): boolean {
    return this.#output.isFull;
  }

  /** The shell says whether the socket awaits a drain. */
  setBlocked(isBlocked: boolean): void {
    this.#output.isBlocked = isBlocked;
  }

  receive(chunk: Buffer, nowMs: number): void {
    this.bytesIn += chunk.length;
    this.#heardMs = nowMs;
    try {
      let at: number | undefined = 0;
      while (this.#state.kind === "handshake") {
        const { reader } = this.#state;
        at = reader.read(chunk, at);
        if (at === undefined) return;
        this.#handshake(reader.lines, nowMs);
      }
      if (this.#state.kind === "established") this.#decode(this.#state.framer, chunk, at, nowMs);
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      this.#sayWhy(error);
      this.close(error, nowMs);
    }
    this.#boundOutput(nowMs);
  }

  /** Starts the handshake's time anew, for a call that has no address to go to yet. */
  postpone(nowMs: number): void {
    this.startMs = nowMs;
  }

  tick(nowMs: number): void {
    const ageMs = nowMs - this.startMs;
    if (this.#state.kind === "handshake") {
      if (ageMs >= HANDSHAKE_TIMEOUT_MS) this.close({ code: "HANDSHAKE_TIMEOUT" }, nowMs);
      return;
    }
    const silentMs = nowMs - this.#heardMs;
    const isExcused = this.#isPeerLearning || this.#isConfirmPending;
    if (silentMs >= (isExcused ? RESYNC_SILENCE_LIMIT_MS : SILENCE_LIMIT_MS)) {
      this.close({ code: "PEER_SILENT", details: { silentMs } }, nowMs);
    }
    if (!isExcused && silentMs >= PROD_AFTER_MS && this.#proddedMs <= this.#heardMs) {
      this.#proddedMs = nowMs;
      this.#output.control("partial");
    }
    // Any message counts as a sign of life, so one that is pending makes a heartbeat needless.
    const isDue = ageMs < YOUNG_MS || nowMs - this.#sentMs >= HEARTBEAT_INTERVAL_MS;
    if (isDue && this.#output.pendingBytes === 0) this.#output.control("heartbeat");
    this.#boundOutput(nowMs);
  }

  /** The bytes to send now, which the session will not touch until `reclaim`. */
  take(nowMs: number): Buffer | undefined {
    const bytes = this.#output.take();
    if (!bytes) return undefined;
    this.#bytesOut += bytes.length;
    this.#sentMs = nowMs;
    if (this.#isConfirmPending) this.#heardMs = nowMs;
    this.#isConfirmPending = false;
    return bytes;
  }

  /** The shell no longer needs any bytes that it took. */
  reclaim(): void {
    this.#output.reclaim();
  }

  close(reason: CloseReason, nowMs: number): void {
    const state = this.#state;
    if (state.kind === "closed") return;
    this.#state = { kind: "closed" };
    this.#output.seal();
    if (state.kind === "established") state.listener.closed(nowMs);
    this.host.closed(reason, nowMs);
  }

  #handshake(lines: readonly string[], nowMs: number): void {
    const hello = this.ownHello ?? parseHello(lines);
    if (!hello) return;
    if (this.ownHello) checkStatus(lines[0]);
    // Written first, since the host may write at once. A refusal takes it back.
    else this.#output.text(`${STATUS_OK}\n`);
    this.#output.hasTimedUpdates = hello.version !== "2.0";

    const listener = this.host.open(hello, this.#output, nowMs);
    const decoder = new Decoder({
      define: (tableId, definition, atMs) => {
        this.tablesIn++;
        return listener.define(tableId, definition, atMs);
      },
      acknowledged: (tableId, updateId, atMs) => listener.acknowledged(tableId, updateId, atMs),
      control: (control, atMs) => this.#control(control, listener, atMs),
      unusableTable: (name, reason) => {
        this.tablesIn++;
        this.host.unusableTable(name, reason);
      },
    });
    this.#state = { kind: "established", listener, framer: new Framer(decoder) };
  }

  #decode(framer: Framer, chunk: Buffer, start: number, nowMs: number): void {
    framer.push(chunk, start, nowMs);
    this.#messagesIn = framer.frames;
    // A peer that sends a large frame has a buffer that takes one.
    this.#output.maxFrameBytes = Math.max(this.#output.maxFrameBytes, framer.largestFrameBytes);
  }

  #control(control: Control, listener: PeerListener, nowMs: number): void {
    switch (control) {
      case "resync":
        this.#isPeerLearning = true;
        listener.resyncRequested(nowMs);
        break;
      case "finished":
      case "partial":
        this.#output.control("confirm");
        this.#isConfirmPending = true;
        listener.lessonEnded(control, nowMs);
        break;
      case "confirm":
        if (this.#isPeerLearning) listener.lessonConfirmed?.(nowMs);
        this.#isPeerLearning = false;
        break;
      case "heartbeat":
        this.#lastHeartbeatMs = nowMs;
    }
  }

  #sayWhy({ code }: PeerError): void {
    if (this.#state.kind === "handshake") {
      this.#output.discard();
      const status = refusalStatus(code);
      if (status) this.#output.text(`${status}\n`);
    } else if (code !== "PEER_PROTOCOL_ERROR" && code !== "PEER_SIZE_LIMIT") {
      this.#output.error(code === "FRAME_TOO_LARGE" ? ERROR_SIZE_LIMIT : ERROR_PROTOCOL);
    }
  }

  #boundOutput(nowMs: number): void {
    if (this.#output.pendingBytes <= MAX_OUTPUT_BYTES) return;
    this.#output.discard();
    this.close({ code: "OUTPUT_OVERFLOW", details: { limitBytes: MAX_OUTPUT_BYTES } }, nowMs);
  }
}
