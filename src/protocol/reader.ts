/** Reads the wire's integers from a window of a buffer, and never past the window's end. */
import { PeerError } from "./errors.js";

const TWO_TO_32 = 2 ** 32;

export class Reader {
  bytes: Buffer = Buffer.alloc(0);
  at = 0;
  end = 0;
  /** The upper 32 bits of the last `varint64`. */
  high = 0;

  open(bytes: Buffer, at: number, end: number): void {
    this.bytes = bytes;
    this.at = at;
    this.end = end;
  }

  /** Passes over `length` bytes and returns where they begin. */
  skip(length: number): number {
    const start = this.at;
    if (length > this.end - start) throw new PeerError("TRUNCATED_MESSAGE");
    this.at = start + length;
    return start;
  }

  u32(): number {
    const { bytes } = this;
    const at = this.skip(4);
    return ((bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3]) >>> 0;
  }

  /** The lower 32 bits of a varint, which is what HAProxy keeps for a 32-bit field. */
  varint32(): number {
    const { bytes, at, end } = this;
    if (at < end && bytes[at] < 240) {
      this.at = at + 1;
      return bytes[at];
    }
    return this.varint64();
  }

  /** Returns the lower 32 bits and leaves the rest in `high`. */
  varint64(): number {
    let low = this.#byte();
    this.high = 0;
    if (low < 240) return low;
    for (let shift = 4; shift < 25; shift += 7) {
      const byte = this.#byte();
      low += byte << shift;
      if (byte < 128) return low;
    }
    return this.#varintTail(low);
  }

  /** For lengths and IDs, which must not wrap. Rounded above 2^53, far past every limit. */
  size(): number {
    const low = this.varint64();
    return this.high === 0 ? low : low + this.high * TWO_TO_32;
  }

  /** One character per byte. */
  text(length: number): string {
    return this.bytes.toString("latin1", this.skip(length), this.at);
  }

  #byte(): number {
    if (this.at >= this.end) throw new PeerError("TRUNCATED_MESSAGE");
    return this.bytes[this.at++];
  }

  /** From the fifth byte on, where sums leave the range of the bitwise operators. */
  #varintTail(head: number): number {
    let byte = this.#byte();
    const low = head + byte * 2 ** 25;
    let high = Math.floor(low / TWO_TO_32);
    for (let weight = 1; byte >= 128; weight *= 128) {
      byte = this.#byte();
      high += byte * weight;
      if (high >= TWO_TO_32) throw new PeerError("BAD_VARINT");
    }
    this.high = high;
    return low >>> 0;
  }
}
