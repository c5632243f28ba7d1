/**
 * Turns frames into calls, and keeps what one direction of a connection remembers: the peer's
 * tables, the current one, and the `server_key` cache. An update allocates nothing.
 */
import { readDefinition, type ParsedDefinition } from "./definition-codec.js";
import { sameDefinition, type TableDefinition } from "./definition.js";
import { Entry, UNTIMED } from "./entry.js";
import { PeerError } from "./errors.js";
import type { FrameSink } from "./framer.js";
import { MAX_SERVER_KEY_BYTES, MAX_TABLES_PER_PEER } from "./limits.js";
import * as Wire from "./messages.js";
import type { PeerListener, UpdateSink } from "./peer.js";
import { RUN_UPDATES } from "./updates.js";
import { planFor, STEP_SERVER_KEY, STEP_WIDE, type Plan } from "./plan.js";
import { Run, textLength } from "./runs.js";
import type { Reader } from "./reader.js";

export interface MessageHandler extends Pick<PeerListener, "define" | "acknowledged"> {
  control(control: Wire.Control, nowMs: number): void;
  /** The table's updates will be passed over. */
  unusableTable(name: string, reason: string): void;
}

interface PeerTable {
  /** HAProxy repeats a definition at every change of table, so a repeat is known by its bytes. */
  readonly body: string;
  readonly usable: { definition: TableDefinition; sink: UpdateSink } | undefined;
  /** From its first update on. Most of a large fleet's tables have none. */
  plan: Plan | undefined;
  readonly hasServerKey: boolean;
  /** As a signed integer, which V8 stores without a box. */
  lastUpdateId: number;
}

function isUpdate(type: number): boolean {
  return (
    type === Wire.UPDATE ||
    type === Wire.UPDATE_NEXT ||
    type === Wire.UPDATE_TIMED ||
    type === Wire.UPDATE_NEXT_TIMED
  );
}

function isRestOf(reader: Reader, expected: string): boolean {
  const { bytes, at, end } = reader;
  if (end - at !== expected.length) return false;
  let index = 0;
  while (index < expected.length && bytes[at + index] === expected.charCodeAt(index)) index++;
  return index === expected.length;
}

// Filled and passed on within one call of the framer, so one serves every connection.
const run = new Run(Array.from({ length: RUN_UPDATES }, () => new Entry()));

export class Decoder implements FrameSink {
  readonly #handler: MessageHandler;
  readonly #tables = new Map<number, PeerTable>();
  readonly #dictionary = Array<string | undefined>(Wire.DICTIONARY_SLOTS + 1).fill(undefined);
  #current: PeerTable | undefined;

  constructor(handler: MessageHandler) {
    this.#handler = handler;
  }

  /** Unknown classes and types, and bytes left over in a body, are passed over as HAProxy does. */
  frame(messageClass: number, type: number, body: Reader, nowMs: number): void {
    if (messageClass === Wire.CLASS_TABLE && isUpdate(type)) {
      this.#update(type, body, nowMs);
      return;
    }
    this.release(nowMs);
    if (messageClass === Wire.CLASS_TABLE) {
      this.#tableMessage(type, body, nowMs);
    } else if (messageClass === Wire.CLASS_CONTROL) {
      if (type < Wire.CONTROLS.length) this.#handler.control(Wire.CONTROLS[type], nowMs);
    } else if (messageClass === Wire.CLASS_ERROR) {
      if (type === Wire.ERROR_PROTOCOL) throw new PeerError("PEER_PROTOCOL_ERROR");
      if (type === Wire.ERROR_SIZE_LIMIT) throw new PeerError("PEER_SIZE_LIMIT");
    }
  }

  /** Returns how many frames it took, and leaves `body.at` after the last. */
  takeRun(bytes: Buffer, start: number, body: Reader, nowMs: number): number {
    const table = this.#current;
    let taken = 0;
    body.at = start;
    while (table?.plan?.hasOnlyWords) {
      const { count } = run;
      run.lastId = table.lastUpdateId;
      body.at = run.read(bytes, body.at, table.plan);
      table.lastUpdateId = run.lastId;
      taken += run.count - count;
      if (run.count < RUN_UPDATES) break;
      this.release(nowMs);
    }
    return taken;
  }

  release(nowMs: number): void {
    const { count, ids, entries } = run;
    const sink = this.#current?.usable?.sink;
    run.count = 0;
    if (count === 0 || !sink) return;
    if (sink.updateAll) sink.updateAll(ids, entries, count, nowMs);
    else for (let at = 0; at < count; at++) sink.update(ids[at] >>> 0, entries[at], nowMs);
  }

  #tableMessage(type: number, body: Reader, nowMs: number): void {
    switch (type) {
      case Wire.DEFINE:
        this.#define(body, nowMs);
        break;
      case Wire.SWITCH: {
        const tableId = body.varint32();
        this.#current = this.#tables.get(tableId);
        if (!this.#current) throw new PeerError("UNDEFINED_TABLE", { tableId });
        break;
      }
      case Wire.ACKNOWLEDGE:
        this.#handler.acknowledged(body.varint32(), body.u32(), nowMs);
    }
  }

  #define(body: Reader, nowMs: number): void {
    const tableId = body.varint32();
    const known = this.#tables.get(tableId);
    if (known && isRestOf(body, known.body)) {
      this.#current = known;
      return;
    }
    if (!known && this.#tables.size >= MAX_TABLES_PER_PEER) {
      throw new PeerError("TOO_MANY_TABLES", { limit: MAX_TABLES_PER_PEER });
    }
    const start = body.at;
    const parsed = readDefinition(body);
    const usable = this.#adopt(tableId, parsed, nowMs);
    this.#current = {
      body: body.bytes.toString("latin1", start, body.at),
      usable,
      plan: undefined,
      hasServerKey: parsed.kind === "unusable" && parsed.hasServerKey,
      lastUpdateId: known?.lastUpdateId ?? 0,
    };
    this.#tables.set(tableId, this.#current);
  }

  #adopt(tableId: number, parsed: ParsedDefinition, nowMs: number): PeerTable["usable"] {
    const known = this.#tables.get(tableId);
    if (parsed.kind === "unusable") {
      if (!known || known.usable) this.#handler.unusableTable(parsed.name, parsed.reason);
      return undefined;
    }
    const { definition } = parsed;
    if (known?.usable && sameDefinition(known.usable.definition, definition)) return known.usable;
    const sink = this.#handler.define(tableId, definition, nowMs);
    return { definition, sink };
  }

  #update(type: number, body: Reader, nowMs: number): void {
    const table = this.#current;
    if (table === undefined) throw new PeerError("UNDEFINED_TABLE");
    const { usable } = table;
    if (usable === undefined) {
      // This update may have refilled any slot, and no name is better than a wrong one.
      if (table.hasServerKey) this.#dictionary.fill(undefined);
      return;
    }
    const hasId = type === Wire.UPDATE || type === Wire.UPDATE_TIMED;
    table.lastUpdateId = (hasId ? body.u32() : table.lastUpdateId + 1) | 0;
    const entry = run.entries[run.count];
    entry.ttlMs = type >= Wire.UPDATE_TIMED ? body.u32() : UNTIMED;
    const plan = (table.plan ??= planFor(usable.definition));
    this.#readKey(plan, body, entry);
    this.#readValues(plan, body, entry);
    run.ids[run.count++] = table.lastUpdateId;
    if (run.count === RUN_UPDATES) this.release(nowMs);
  }

  #readKey({ hasStringKey, keySize }: Plan, body: Reader, entry: Entry): void {
    const { bytes } = body;
    entry.keyBytes = bytes;
    entry.keyHash = 0;
    if (!hasStringKey) {
      entry.keyStart = body.skip(keySize);
      entry.keyLength = keySize;
      return;
    }
    const sentBytes = body.size();
    entry.keyStart = body.skip(sentBytes);
    entry.keyLength = textLength(bytes, entry.keyStart, sentBytes, keySize);
  }

  #readValues({ steps }: Plan, body: Reader, entry: Entry): void {
    const { values } = entry;
    entry.serverKey = undefined;
    for (let index = 0, word = 0; index < steps.length; index++) {
      const step = steps[index];
      if (step === STEP_WIDE) {
        values[word++] = body.varint64();
        values[word++] = body.high;
      } else if (step === STEP_SERVER_KEY) {
        entry.serverKey = this.#readServerKey(body);
      } else {
        values[word++] = body.varint32();
      }
    }
  }

  #readServerKey(body: Reader): string | undefined {
    const valueBytes = body.size();
    if (valueBytes === 0) return undefined;
    body.at = body.skip(valueBytes);
    const end = body.at + valueBytes;
    const slot = body.size();
    if (slot < 1 || slot > Wire.DICTIONARY_SLOTS || body.at > end) {
      throw new PeerError("BAD_DICTIONARY", { slot });
    }
    if (body.at < end) {
      const nameBytes = body.size();
      if (nameBytes > end - body.at || nameBytes > MAX_SERVER_KEY_BYTES) {
        throw new PeerError("BAD_DICTIONARY", { slot, nameBytes });
      }
      this.#dictionary[slot] = body.text(nameBytes);
      body.at = end;
    }
    // HAProxy can lose the message that fills a slot, so an empty one is "no value".
    return this.#dictionary[slot];
  }
}
