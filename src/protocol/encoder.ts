/**
 * Writes our side of a connection into a buffer, for the shell to take. Update IDs are always
 * explicit, since HAProxy 3.3 and later acknowledge implicit ones wrongly.
 */
import { definitionBody } from "./definition-codec.js";
import type { TableDefinition } from "./definition.js";
import { UNTIMED, type Entry } from "./entry.js";
import { DEFAULT_PEER_FRAME_BYTES, FULL_OUTPUT_BYTES, MAX_TIME_MS } from "./limits.js";
import * as Wire from "./messages.js";
import type { LessonEnd, PeerOutput, TableWriter } from "./peer.js";
import { planFor, STEP_SIGNED, STEP_WIDE, STEP_WORD, type Plan } from "./plan.js";
import { fitsRuns, MAX_RUN_KEY_BYTES, MAX_RUN_WORDS, type Updates } from "./updates.js";
import {
  MAX_VARINT_BYTES,
  varintBytes,
  writeText,
  writeU32,
  writeVarint32,
  writeVarint64,
} from "./write.js";

const SLAB_BYTES = 2 * FULL_OUTPUT_BYTES;
/** Class, type and a length of one byte. */
const SHORT_HEADER_BYTES = 3;
/** Covers every header, ID, lifetime and length around a definition and an update. */
const FRAMING_BYTES = 64;

interface OwnTable {
  readonly plan: Plan;
  readonly definition: Buffer;
}

/**
 * A bare slot is never sent: HAProxy does not read slots in updates that it drops, as a full
 * `nopurge` table does, and the wire does not show when. With the name always there, one slot serves.
 */
function writeServerKey(bytes: Buffer, at: number, name: string | undefined): number {
  if (name === undefined) return writeVarint32(bytes, at, 0);
  const slotAt = writeVarint32(bytes, at, 1 + varintBytes(name.length) + name.length);
  return writeText(bytes, writeVarint32(bytes, slotAt, 1), name);
}

function writeKeyAndValues(bytes: Buffer, start: number, plan: Plan, entry: Entry): number {
  const { keyBytes, keyStart, keyLength, values } = entry;
  let at = plan.hasStringKey ? writeVarint32(bytes, start, keyLength) : start;
  for (let index = 0; index < keyLength; index++) bytes[at++] = keyBytes[keyStart + index];
  const { steps } = plan;
  for (let index = 0, word = 0; index < steps.length; index++) {
    const step = steps[index];
    if (step === STEP_WORD) {
      at = writeVarint32(bytes, at, values[word++]);
    } else if (step === STEP_WIDE) {
      at = writeVarint64(bytes, at, values[word++], values[word++]);
    } else if (step === STEP_SIGNED) {
      const low = values[word++];
      at = writeVarint64(bytes, at, low, (low >> 31) >>> 0);
    } else {
      at = writeServerKey(bytes, at, entry.serverKey);
    }
  }
  return at;
}

/** An ID, a lifetime, a key and its length, and five bytes a word: under 240, so its length is one byte. */
const MAX_RUN_FRAME_BYTES = SHORT_HEADER_BYTES + 9 + MAX_RUN_KEY_BYTES + 5 * MAX_RUN_WORDS;

/** Returns where the frames end. It may change the three bytes after that. */
function writeRun(
  bytes: Buffer,
  start: number,
  { hasStringKey, steps }: Plan,
  firstId: number,
  { count, ttlsMs, keys, keyLengths, values }: Updates,
  isTimed: boolean,
): number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const header = (Wire.CLASS_TABLE << 8) | (isTimed ? Wire.UPDATE_TIMED : Wire.UPDATE);
  const words = steps.length;
  let next = start;
  for (let i = 0; i < count; i++) {
    view.setUint16(next, header);
    view.setInt32(next + 3, (firstId + i) | 0);
    view.setInt32(next + 7, ttlsMs[i]);
    let at = next + (isTimed ? 11 : 7);
    const keyLength = keyLengths[i];
    if (hasStringKey) view.setUint8(at++, keyLength);
    for (let done = 0; done < keyLength; done += 4)
      view.setInt32(at + done, keys.getInt32(i * MAX_RUN_KEY_BYTES + done, true), true);
    at += keyLength;
    for (let word = i * MAX_RUN_WORDS, end = word + words; word < end; word++) {
      const value = values[word];
      if (value >>> 0 >= 2288) {
        at = writeVarint32(bytes, at, value >>> 0);
        continue;
      }
      // Whether it takes a second byte is hard to predict, so that takes no branch.
      const isLong = (239 - value) >> 31;
      view.setUint16(at, (value & 0xff) | (isLong & (0xf0 | (((value >> 4) - 15) << 8))), true);
      at = (at + 1 - isLong) | 0;
    }
    view.setUint8(next + 2, at - next - SHORT_HEADER_BYTES);
    next = at;
  }
  return next;
}

/** Puts the header before a body that was written after room for a short one. Returns the new end. */
function finishFrame(bytes: Buffer, start: number, type: number, end: number): number {
  const bodyStart = start + SHORT_HEADER_BYTES;
  const bodyBytes = end - bodyStart;
  const extraBytes = varintBytes(bodyBytes) - 1;
  if (extraBytes > 0) bytes.copyWithin(bodyStart + extraBytes, bodyStart, end);
  bytes[start] = Wire.CLASS_TABLE;
  bytes[start + 1] = type;
  writeVarint32(bytes, start + 2, bodyBytes);
  return end + extraBytes;
}

export class Encoder implements PeerOutput {
  hasTimedUpdates = true;
  /** Set by the shell while the socket takes no more. */
  isBlocked = false;
  maxFrameBytes = DEFAULT_PEER_FRAME_BYTES;
  messages = 0;

  // Bytes before `#start` belong to whoever took them and are not written again until `reclaim`.
  #bytes: Buffer = Buffer.alloc(0);
  #start = 0;
  #end = 0;
  #isSealed = false;
  #current: OwnTable | undefined;
  /** Acknowledgements are cumulative, so a full output holds back only the last of each table. */
  readonly #heldAcks = new Map<number, number>();

  get pendingBytes(): number {
    return this.#end - this.#start;
  }

  get isFull(): boolean {
    return this.isBlocked || this.#end - this.#start >= FULL_OUTPUT_BYTES;
  }

  /** Hands over what is pending. */
  take(): Buffer | undefined {
    this.#releaseAcks();
    if (this.#start === this.#end) return undefined;
    const taken = this.#bytes.subarray(this.#start, this.#end);
    this.#start = this.#end;
    return taken;
  }

  /** All that was taken has been sent, so its memory can serve again. That spares the collector. */
  reclaim(): void {
    if (this.#start === this.#end) this.#start = this.#end = 0;
  }

  /** Forgets what is pending. */
  discard(): void {
    this.#end = this.#start;
    this.#heldAcks.clear();
  }

  /** Drops every later message. What is pending can still be taken. */
  seal(): void {
    this.#isSealed = true;
  }

  /** Lines of the handshake. */
  text(lines: string): void {
    if (this.#reserve(lines.length)) this.#end += this.#bytes.write(lines, this.#end, "latin1");
  }

  control(control: Wire.Control): void {
    this.#signal(Wire.CLASS_CONTROL, Wire.CONTROLS.indexOf(control));
  }

  error(type: number): void {
    this.#signal(Wire.CLASS_ERROR, type);
  }

  requestResync(): void {
    this.control("resync");
  }

  endLesson(end: LessonEnd): void {
    this.control(end);
  }

  acknowledge(tableId: number, updateId: number): void {
    if (this.isFull) {
      this.#heldAcks.set(tableId, updateId);
    } else {
      this.#releaseAcks();
      this.#writeAck(tableId, updateId);
    }
  }

  table(tableId: number, definition: TableDefinition): TableWriter {
    const table = { plan: planFor(definition), definition: definitionBody(tableId, definition) };
    return {
      update: (updateId, entry) => this.#update(table, updateId, entry),
      takesRuns: fitsRuns(table.plan) && MAX_RUN_FRAME_BYTES <= this.maxFrameBytes,
      updateAll: (firstId, updates, isTimed) => this.#updateAll(table, firstId, updates, isTimed),
    };
  }

  #update(table: OwnTable, updateId: number, entry: Entry): boolean {
    const { plan, definition } = table;
    const textBytes = entry.keyLength + (entry.serverKey?.length ?? 0) + definition.length;
    if (!this.#reserve(FRAMING_BYTES + textBytes + plan.steps.length * MAX_VARINT_BYTES)) {
      return true;
    }
    const bytes = this.#bytes;
    const isCurrent = table === this.#current;
    const start = this.#define(table);
    const isTimed = entry.ttlMs !== UNTIMED && this.hasTimedUpdates;
    let at = writeU32(bytes, start + SHORT_HEADER_BYTES, updateId);
    if (isTimed) at = writeU32(bytes, at, Math.min(entry.ttlMs, MAX_TIME_MS));
    at = writeKeyAndValues(bytes, at, plan, entry);
    at = finishFrame(bytes, start, isTimed ? Wire.UPDATE_TIMED : Wire.UPDATE, at);
    if (at - start > this.maxFrameBytes) return false;

    this.#end = at;
    this.#current = table;
    this.messages += isCurrent ? 1 : 2;
    return true;
  }

  #updateAll(table: OwnTable, firstId: number, updates: Updates, isTimed: boolean): void {
    const { plan, definition } = table;
    if (!this.#reserve(FRAMING_BYTES + definition.length + updates.count * MAX_RUN_FRAME_BYTES))
      return;
    const start = this.#define(table);
    this.#end = writeRun(
      this.#bytes,
      start,
      plan,
      firstId,
      updates,
      isTimed && this.hasTimedUpdates,
    );
    this.messages += updates.count + (table === this.#current ? 0 : 1);
    this.#current = table;
  }

  /** Writes the definition after `#end`, unless it is the current one. Returns where to go on. */
  #define(table: OwnTable): number {
    if (table === this.#current) return this.#end;
    const bodyStart = this.#end + SHORT_HEADER_BYTES;
    this.#bytes.set(table.definition, bodyStart);
    return finishFrame(this.#bytes, this.#end, Wire.DEFINE, bodyStart + table.definition.length);
  }

  #signal(messageClass: number, type: number): void {
    // HAProxy heeds an acknowledgement or not by its place among the control messages.
    this.#releaseAcks();
    if (!this.#reserve(2)) return;
    this.#bytes[this.#end++] = messageClass;
    this.#bytes[this.#end++] = type;
    this.messages++;
  }

  #releaseAcks(): void {
    if (this.#heldAcks.size === 0) return;
    for (const [tableId, updateId] of this.#heldAcks) this.#writeAck(tableId, updateId);
    this.#heldAcks.clear();
  }

  #writeAck(tableId: number, updateId: number): void {
    if (!this.#reserve(FRAMING_BYTES)) return;
    const bytes = this.#bytes;
    const idAt = writeVarint32(bytes, this.#end + SHORT_HEADER_BYTES, tableId);
    this.#end = finishFrame(bytes, this.#end, Wire.ACKNOWLEDGE, writeU32(bytes, idAt, updateId));
    this.messages++;
  }

  /** Makes room after `#end`. False once sealed. */
  #reserve(sizeBytes: number): boolean {
    if (this.#isSealed) return false;
    if (this.#end + sizeBytes > this.#bytes.length) {
      const slab = Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, 2 * this.pendingBytes + sizeBytes));
      this.#end = this.#bytes.copy(slab, 0, this.#start, this.#end);
      this.#start = 0;
      this.#bytes = slab;
    }
    return true;
  }
}
