/** A key as a string of one character per byte, for the few that wait outside a table. */
import type { KeySlice } from "./key-index.js";

export function textOfKey({ keyBytes, keyStart, keyLength }: KeySlice): string {
  const { buffer, byteOffset } = keyBytes;
  return Buffer.from(buffer, byteOffset + keyStart, keyLength).toString("latin1");
}

export function keyOfText(text: string): KeySlice {
  return { keyBytes: Buffer.from(text, "latin1"), keyStart: 0, keyLength: text.length };
}
