/** Updates as plain objects, and back. */
import type { Field, TableDefinition } from "../protocol/definition.js";
import { UNTIMED, WORDS_PER_VALUE, type Entry } from "../protocol/entry.js";
import { formatKey, parseKey } from "../protocol/key-text.js";
import { MAX_SERVER_KEY_BYTES, MAX_TIME_MS } from "../protocol/limits.js";
import { escapeWord, unescapeText } from "../protocol/text.js";
import { ageFromWire, Rate } from "../sync/index.js";
import type { PeerEntry } from "./types.js";

type Value = PeerEntry["data"][string];

export function decodeEntry(table: TableDefinition, entry: Entry): PeerEntry {
  const { values, keyBytes, keyStart, keyLength, ttlMs, serverKey } = entry;
  const data: Record<string, Value> = {};
  let next = 0;
  for (const { type, length, periodMs } of table.fields) {
    const [first, step] = [next, WORDS_PER_VALUE[type.kind]];
    next += length * step;
    const numberAt = (at: number): number => {
      if (type.kind !== "rate") return type.kind === "serverId" ? values[at] | 0 : values[at];
      return new Rate()
        .set(ageFromWire(values[at]), values[at + 1], values[at + 2], periodMs)
        .reading(periodMs);
    };
    if (type.isArray)
      data[type.name] = Array.from({ length }, (_, element) => numberAt(first + element * step));
    else if (type.kind === "counter64")
      data[type.name] = (BigInt(values[first + 1]) << 32n) + BigInt(values[first]);
    else if (type.kind !== "serverKey") data[type.name] = numberAt(first);
    else if (serverKey !== undefined) data[type.name] = escapeWord(serverKey);
  }
  const key = formatKey(table.keyType, keyBytes.subarray(keyStart, keyStart + keyLength));
  const isTimed = ttlMs !== UNTIMED && table.expireMs > 0;
  return { table: escapeWord(table.name), key, data, ...(isTimed && { ttlMs }) };
}

/** An entry that is checked against one node's table, and ready to be written. */
export interface Encoded {
  /** With only the fields that are sent. */
  readonly definition: TableDefinition;
  fill(entry: Entry): void;
}

export function encodeEntry(table: TableDefinition, { key, data, ttlMs }: PeerEntry): Encoded {
  const keyBytes = parseKey(table, key);
  const unknown = Object.keys(data).find(
    (name) => !table.fields.some(({ type }) => type.name === name),
  );
  if (unknown !== undefined)
    throw new RangeError(`${escapeWord(table.name)} does not store ${unknown}`);
  const timeMs =
    ttlMs === undefined ? UNTIMED : Number(inRange(ttlMs, 1n, BigInt(MAX_TIME_MS), "ttlMs"));
  const fields: Field[] = [];
  const words: number[] = [];
  let serverKey: string | undefined;
  for (const field of table.fields.filter(({ type }) => type.name in data)) {
    const { name, kind, isArray } = field.type;
    const elements: readonly unknown[] = [data[name]].flat();
    if (
      Array.isArray(data[name]) !== isArray ||
      elements.length < 1 ||
      elements.length > field.length
    ) {
      throw new RangeError(
        `${name} takes ${isArray ? `a list of 1 to ${field.length} numbers` : "one value"}`,
      );
    }
    fields.push({ ...field, length: elements.length });
    if (kind === "serverKey") serverKey = serverNameOf(elements[0]);
    else words.push(...elements.flatMap((element) => wordsOf(field, element)));
  }
  return {
    definition: { ...table, fields },
    fill(entry) {
      Object.assign(entry, {
        keyBytes,
        keyStart: 0,
        keyLength: keyBytes.length,
        ttlMs: timeMs,
        serverKey,
      });
      entry.values.set(words);
    },
  };
}

function inRange(value: unknown, least: bigint, most: bigint, name: string): bigint {
  const whole =
    typeof value === "bigint" || Number.isSafeInteger(value)
      ? BigInt(value as number | bigint)
      : undefined;
  if (whole !== undefined && whole >= least && whole <= most) return whole;
  throw new RangeError(`${name} takes a whole number from ${least} to ${most}`);
}

/** A rate begins a new period with the value as its count. */
function wordsOf({ type: { kind, name } }: Field, value: unknown): number[] {
  if (kind === "serverId") return [Number(inRange(value, -(2n ** 31n), 2n ** 31n - 1n, name))];
  const whole = inRange(value, 0n, 2n ** (kind === "counter64" ? 64n : 32n) - 1n, name);
  if (kind === "counter64") return [Number(whole % 2n ** 32n), Number(whole >> 32n)];
  return kind === "rate" ? [0, Number(whole), 0] : [Number(whole)];
}

function serverNameOf(value: unknown): string {
  const name = typeof value === "string" ? unescapeText(value) : undefined;
  if (name !== undefined && name.length <= MAX_SERVER_KEY_BYTES) return name;
  throw new RangeError(`server_key takes a string of up to ${MAX_SERVER_KEY_BYTES} bytes`);
}
