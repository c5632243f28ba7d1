/** Hashes that tell which keys a change took in, at 8 bytes a key however long it is. */
import { crc32 } from "node:zlib";
import type { TableHandle } from "../../sync/index.js";

const FNV_PRIME = 0x01000193;

/** 53 bits, so that a double holds it. Without a key, it stands for the whole table. */
export function printOf({ identity }: TableHandle, key?: Uint8Array): number {
  const seed = crc32(identity.name);
  if (!key) return -1 - seed;
  let high = seed;
  for (const byte of key) high = Math.imul(high ^ byte, FNV_PRIME);
  return (high >>> 11) * 2 ** 32 + crc32(key, seed);
}

export function encodePrints({ buffer }: Float64Array): string {
  return Buffer.from(buffer).toString("base64");
}

export function decodePrints(text: string): Float64Array {
  const bytes = Buffer.from(text, "base64");
  const prints = new Float64Array(Math.floor(bytes.length / Float64Array.BYTES_PER_ELEMENT));
  bytes.copy(new Uint8Array(prints.buffer));
  return prints;
}
