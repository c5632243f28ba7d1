/** Cuts a stream into frames. A frame is read where it lies; only one split across chunks is copied. */
import { PeerError } from "./errors.js";
import { MAX_FRAME_BYTES } from "./limits.js";
import { CLASS_RESERVED, FIRST_TYPE_WITH_BODY } from "./messages.js";
import { Reader } from "./reader.js";
import { MAX_VARINT_BYTES } from "./write.js";

export interface FrameSink {
  /** `body` is valid only during the call, and its bytes until `release`. */
  frame(messageClass: number, type: number, body: Reader, nowMs: number): void;
  /** May take any short frames from `start` on. Returns how many, and leaves `body.at` after them. */
  takeRun(bytes: Buffer, start: number, body: Reader, nowMs: number): number;
  /** The bytes of the frames so far are about to change or go. */
  release(nowMs: number): void;
}

const UNKNOWN = -1;

export class Framer {
  frames = 0;
  largestFrameBytes = 0;
  readonly #sink: FrameSink;
  readonly #body = new Reader();
  #held: Buffer = Buffer.alloc(256);
  #heldBytes = 0;

  constructor(sink: FrameSink) {
    this.#sink = sink;
  }

  /** Reads `chunk` from `start` on. After a `PeerError` the stream is lost for good. */
  push(chunk: Buffer, start: number, nowMs: number): void {
    const end = chunk.length;
    let at = start;
    try {
      if (this.#heldBytes > 0) at = this.#completeHeld(chunk, start, nowMs);
      while (at < end) {
        this.frames += this.#sink.takeRun(chunk, at, this.#body, nowMs);
        at = this.#body.at;
        const frameEnd = this.#open(chunk, at, end);
        if (frameEnd === UNKNOWN || frameEnd > end) break;
        this.#deliver(chunk, at, frameEnd, nowMs);
        at = frameEnd;
      }
    } finally {
      this.#sink.release(nowMs);
    }
    if (at < end) this.#hold(chunk, at, end);
  }

  /** Reads a header, points the reader at the body, and returns where the frame ends. */
  #open(bytes: Buffer, start: number, end: number): number {
    if (bytes[start] === CLASS_RESERVED) throw new PeerError("RESERVED_CLASS");
    const at = start + 2;
    if (at > end) return UNKNOWN;
    const body = this.#body;
    if (bytes[start + 1] < FIRST_TYPE_WITH_BODY) {
      body.open(bytes, at, at);
    } else if (at === end) {
      return UNKNOWN;
    } else if (bytes[at] < 240) {
      body.open(bytes, at + 1, at + 1 + bytes[at]);
    } else {
      return this.#openLong(bytes, start, end);
    }
    return body.end;
  }

  #openLong(bytes: Buffer, start: number, end: number): number {
    const at = start + 2;
    let last = at + 1;
    while (last < end && bytes[last] >= 128 && last - at < MAX_VARINT_BYTES) last++;
    if (last === end) return UNKNOWN;
    const body = this.#body;
    body.open(bytes, at, end);
    const sizeBytes = body.size() + body.at - start;
    if (sizeBytes > MAX_FRAME_BYTES) {
      throw new PeerError("FRAME_TOO_LARGE", { sizeBytes, limitBytes: MAX_FRAME_BYTES });
    }
    body.end = start + sizeBytes;
    return body.end;
  }

  #deliver(bytes: Buffer, start: number, end: number, nowMs: number): void {
    this.frames++;
    if (end - start > this.largestFrameBytes) this.largestFrameBytes = end - start;
    this.#sink.frame(bytes[start], bytes[start + 1], this.#body, nowMs);
  }

  /** Takes from the chunk no more than the held frame lacks, and returns where that ends. */
  #completeHeld(chunk: Buffer, start: number, nowMs: number): number {
    for (let at = start; ;) {
      const frameEnd = this.#open(this.#held, 0, this.#heldBytes);
      if (frameEnd === this.#heldBytes) {
        this.#heldBytes = 0;
        this.#deliver(this.#held, 0, frameEnd, nowMs);
        return at;
      }
      if (at === chunk.length) return at;
      const lacking = frameEnd === UNKNOWN ? 1 : frameEnd - this.#heldBytes;
      const next = Math.min(at + lacking, chunk.length);
      this.#hold(chunk, at, next);
      at = next;
    }
  }

  #hold(chunk: Buffer, start: number, end: number): void {
    const neededBytes = this.#heldBytes + end - start;
    if (neededBytes > this.#held.length) {
      this.#held = Buffer.concat([this.#held], Math.min(2 * neededBytes, MAX_FRAME_BYTES));
    }
    this.#heldBytes += chunk.copy(this.#held, this.#heldBytes, start, end);
  }
}
