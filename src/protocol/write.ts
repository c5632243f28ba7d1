/** Writes the wire's integers. Each function takes an offset with room after it and returns the next. */

export const MAX_VARINT_BYTES = 10;

export function writeU32(bytes: Uint8Array, at: number, value: number): number {
  bytes[at] = value >>> 24;
  bytes[at + 1] = value >>> 16;
  bytes[at + 2] = value >>> 8;
  bytes[at + 3] = value;
  return at + 4;
}

export function writeVarint32(bytes: Uint8Array, at: number, value: number): number {
  if (value < 240) {
    bytes[at] = value;
    return at + 1;
  }
  bytes[at++] = value | 0xf0;
  let rest = (value >>> 4) - 15;
  while (rest >= 128) {
    bytes[at++] = rest | 0x80;
    rest = (rest >>> 7) - 1;
  }
  bytes[at] = rest;
  return at + 1;
}

/** Takes the value as two unsigned halves. */
export function writeVarint64(bytes: Uint8Array, at: number, low: number, high: number): number {
  if (high === 0) return writeVarint32(bytes, at, low);
  bytes[at++] = low | 0xf0;
  // What is left after one byte is `high * 2^28 + middle`, still too wide for a number. After two
  // it has at most 53 bits. `middle` may be negative, which the signed shift turns into a borrow.
  const middle = (low >>> 4) - 15;
  bytes[at++] = middle | 0x80;
  let rest = high * 2 ** 21 + (middle >> 7) - 1;
  while (rest >= 128) {
    bytes[at++] = (rest % 128) | 0x80;
    rest = Math.floor(rest / 128) - 1;
  }
  bytes[at] = rest;
  return at + 1;
}

export function varintBytes(value: number): number {
  if (value < 240) return 1;
  let count = 2;
  for (let rest = (value >>> 4) - 15; rest >= 128; rest = (rest >>> 7) - 1) count++;
  return count;
}

/** A length, then one byte per character. */
export function writeText(bytes: Uint8Array, at: number, text: string): number {
  const start = writeVarint32(bytes, at, text.length);
  for (let index = 0; index < text.length; index++) bytes[start + index] = text.charCodeAt(index);
  return start + text.length;
}
