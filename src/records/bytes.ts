/** The primitives of the record format: LEB128 integers, floats and byte strings. */
import type { KeyIndex, KeySlice } from "../table/key-index.js";

export class RecordError extends Error {
  override name = "RecordError";
}

/** Nine thousand years. Far enough past it, adding one to a clock or a count changes nothing. */
export const MAX_READING = 2 ** 48;

const FIRST_BYTES = 64 * 1024;

/** Writes up to 2^32 - 1, and returns where it ends. It may change the three bytes after that. */
export function putWord(view: DataView, at: number, value: number): number {
  if (value >>> 28 !== 0) return putLongWord(view, at, value);
  // How many bytes follow the first is hard to predict, so it takes no branch. 37/256 is 1/7.
  const more = Math.imul(31 - Math.clz32(value | 1), 37) >> 8;
  view.setInt32(at, spread(value) | (0x80_8080 >> (24 - (more << 3))), true);
  return (at + more + 1) | 0;
}

function putLongWord(view: DataView, at: number, value: number): number {
  view.setInt32(at, spread(value) | 0x8080_8080, true);
  view.setUint8(at + 4, value >>> 28);
  return at + 5;
}

/** Puts seven of the low 28 bits into each byte. */
function spread(value: number): number {
  const halves = (value & 0x3fff) | ((value << 2) & 0x3fff_0000);
  return (halves & 0x007f_007f) | ((halves << 1) & 0x7f00_7f00);
}

/** Callers `reserve` room before they write. */
export class ByteWriter {
  bytes = Buffer.allocUnsafeSlow(FIRST_BYTES);
  at = 0;
  view = new DataView(this.bytes.buffer);

  reserve(sizeBytes: number): void {
    if (this.at + sizeBytes <= this.bytes.length) return;
    const grown = Buffer.allocUnsafeSlow(2 * (this.at + sizeBytes));
    this.bytes.copy(grown, 0, 0, this.at);
    this.bytes = grown;
    this.view = new DataView(grown.buffer);
  }

  word(value: number): void {
    this.at = putWord(this.view, this.at, value);
  }

  /** A whole number within ±2^52, with its sign in the lowest bit. */
  signed(value: number): void {
    const small = value | 0;
    if (small === value) {
      this.word((small << 1) ^ (small >> 31));
      return;
    }
    let rest = value < 0 ? -2 * value - 1 : 2 * value;
    for (; rest > 0xffff_ffff; rest = Math.floor(rest / 128)) this.word8((rest % 128) | 128);
    this.word(rest);
  }

  float(value: number): void {
    this.at = this.bytes.writeDoubleLE(value, this.at);
  }

  /** One byte per character, after a length. Reserves its own room, and as much as was left. */
  text(value: string, roomAfter: number): void {
    this.reserve(8 + value.length + roomAfter);
    this.word(value.length);
    if (value.length > 0) this.at += this.bytes.write(value, this.at, "latin1");
  }

  /** A row's key, after its length. */
  key(index: KeyIndex, row: number): void {
    const start = this.at;
    const length = index.copyKey(row, this.view, start + 1);
    if (length < 128) {
      this.bytes[start] = length;
      this.at = start + 1 + length;
      return;
    }
    const key = Buffer.from(this.bytes.subarray(start + 1, start + 1 + length));
    this.word(length);
    this.at += key.copy(this.bytes, this.at);
  }

  word8(byte: number): void {
    this.bytes[this.at++] = byte;
  }
}

function inRange(reading: number): number {
  if (Math.abs(reading) <= MAX_READING) return reading;
  throw new RecordError("a clock or a count is out of range");
}

/** Throws a `RecordError` rather than read past its end. */
export class ByteReader {
  protected at = 0;

  constructor(private readonly bytes: Buffer) {}

  get isDone(): boolean {
    return this.at >= this.bytes.length;
  }

  /** Up to `most`. */
  word(most = 0xffff_ffff): number {
    const value = this.unsigned();
    if (value > most) throw new RecordError(`a number is ${value}, above ${most}`);
    return value;
  }

  signed(): number {
    const value = this.unsigned();
    if (value < 2 ** 30) return (value >> 1) ^ -(value & 1);
    return value % 2 === 1 ? -(value + 1) / 2 : value / 2;
  }

  /** The reading of a clock, or of a count that only rises. */
  reading(): number {
    return inRange(this.signed());
  }

  /** The reading of a clock. */
  float(): number {
    return inRange(this.bytes.readDoubleLE(this.skip(8)));
  }

  text(mostBytes: number): string {
    const length = this.word(mostBytes);
    return length === 0 ? "" : this.bytes.toString("latin1", this.skip(length), this.at);
  }

  name(mostBytes: number): string {
    const name = this.text(mostBytes);
    if (name === "") throw new RecordError("a name is empty");
    return name;
  }

  key(into: KeySlice): void {
    into.keyBytes = this.bytes;
    into.keyHash = 0;
    into.keyLength = this.word();
    into.keyStart = this.skip(into.keyLength);
  }

  /** All that is left. */
  rest(): Buffer {
    return this.bytes.subarray(this.skip(this.bytes.length - this.at));
  }

  /** Passes over numbers without working them out. */
  protected skipNumbers(count: number): void {
    const { bytes } = this;
    let { at } = this;
    for (let left = count; left > 0 && at < bytes.length;) left -= 1 - (bytes[at++] >> 7);
    this.at = at;
  }

  private unsigned(): number {
    const { bytes } = this;
    let { at } = this;
    let value = 0;
    // Up to four bytes fit the bitwise operators.
    for (let shift = 0; shift < 28 && at < bytes.length; shift += 7) {
      const byte = bytes[at++];
      value |= (byte & 127) << shift;
      if (byte >= 128) continue;
      this.at = at;
      return value;
    }
    this.at = at;
    return this.unsignedTail(value);
  }

  private unsignedTail(head: number): number {
    let value = head;
    for (let byte = 128, weight = 2 ** 28; byte >= 128; weight *= 128) {
      if (weight > 2 ** 49) throw new RecordError("a number is too long");
      byte = this.bytes[this.skip(1)];
      value += (byte & 127) * weight;
    }
    return value;
  }

  protected skip(length: number): number {
    const start = this.at;
    if (length > this.bytes.length - start) throw new RecordError("a record is cut short");
    this.at = start + length;
    return start;
  }
}
