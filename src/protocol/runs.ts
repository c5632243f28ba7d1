/**
 * Decodes a run of ordinary updates in one loop, since under load there is little else. It stops at
 * anything unusual or wrong, and leaves that to the decoder.
 */
import { UNTIMED, type Entry } from "./entry.js";
import * as Wire from "./messages.js";
import { RUN_UPDATES } from "./updates.js";
import type { Plan } from "./plan.js";

/** The longest varint that is read here. It holds any 32-bit value. */
const VARINT_BYTES = 5;
/** A header, an ID, a lifetime, and a key of a length that takes one byte. */
const HEAD_BYTES = 12 + 255;

/** Updates that are decoded and not yet passed on. They are all of one table. */
export class Run {
  count = 0;
  /** Of the table's last update. As a signed integer, which V8 stores without a box. */
  lastId = 0;
  readonly ids = new Int32Array(RUN_UPDATES);

  constructor(readonly entries: readonly Entry[]) {}

  /** Adds the frames from `start` on, until it is full. Returns where it stopped. */
  read(bytes: Buffer, start: number, { hasStringKey, keySize, steps }: Plan): number {
    const words = steps.length;
    // So that no read needs a check of its own.
    const limit = bytes.length - (HEAD_BYTES + (hasStringKey ? 0 : keySize) + VARINT_BYTES * words);
    let { count, lastId } = this;
    let next = start;
    frames: while (count < RUN_UPDATES && next < limit && bytes[next] === Wire.CLASS_TABLE) {
      const type = bytes[next + 1];
      const end = next + 3 + bytes[next + 2];
      if (bytes[next + 2] >= 240) break;
      let at = next + 3;
      let id = (lastId + 1) | 0;
      if (type === Wire.UPDATE || type === Wire.UPDATE_TIMED) {
        id = int32At(bytes, at);
        at += 4;
      } else if (type !== Wire.UPDATE_NEXT && type !== Wire.UPDATE_NEXT_TIMED) break;
      const entry = this.entries[count];
      entry.ttlMs = UNTIMED;
      if (type >= Wire.UPDATE_TIMED) {
        entry.ttlMs = int32At(bytes, at) >>> 0;
        at += 4;
      }
      const keyBytes = hasStringKey ? bytes[at++] : keySize;
      if (entry.keyBytes !== bytes) entry.keyBytes = bytes;
      entry.keyHash = 0;
      entry.keyStart = at;
      entry.keyLength = hasStringKey ? textLength(bytes, at, keyBytes, keySize) : keySize;
      entry.serverKey = undefined;
      at += keyBytes;
      const { values } = entry;
      for (let word = 0; word < words; word++) {
        // Whether a second byte follows is hard to predict, so it takes no branch.
        const hasSecond = (239 - bytes[at]) >>> 31;
        let byte = bytes[at + 1] & -hasSecond;
        let value = bytes[at] + (byte << 4);
        at += 1 + hasSecond;
        for (let shift = 11; byte >= 128; shift += 7) {
          if (shift > 25) break frames;
          byte = bytes[at++];
          value = (value + (byte << shift)) | 0;
        }
        values[word] = value;
      }
      if (at > end) break;
      this.ids[count++] = lastId = id;
      next = end;
    }
    this.count = count;
    this.lastId = lastId;
    return next;
  }
}

function int32At(bytes: Buffer, at: number): number {
  return (bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3];
}

/** HAProxy stores a string key as a C string in `keySize` bytes. */
export function textLength(bytes: Buffer, at: number, sentBytes: number, keySize: number): number {
  const limit = at + Math.min(sentBytes, keySize - 1);
  let end = at;
  while (end < limit && bytes[end] !== 0) end++;
  return end - at;
}
