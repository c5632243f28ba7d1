/**
 * The lines of an export, as docs/transfer.md describes them. Times are milliseconds since 1970, so
 * a line does not change as it ages. Names and keys have the escapes of `show table`.
 */
import { z } from "zod";
import { dataTypeNamed, MAX_ARRAY_LENGTH } from "../../protocol/data-types.js";
import type { Field, TableDefinition } from "../../protocol/definition.js";
import * as Limit from "../../protocol/limits.js";
import { escapeWord, unescapeText } from "../../protocol/text.js";
import { MAX_CELLS, type NodeRecord, type TableRecord } from "../../sync/index.js";
import { parseOr } from "../expected.js";
import { CommandError } from "../tables/errors.js";

export const VERSION = 1;

/** In characters. A key that thousands of nodes hold still fits. */
export const MAX_LINE_LENGTH = 16 << 20;

/** In the year 2248. */
export const LATEST_TIME = 2 ** 43;

/** What is wrong with a line. The reader of the input adds which line it is. */
export function badLine(reason: string): CommandError {
  return new CommandError("BAD_REQUEST", reason);
}

function printable(text: string): string {
  return text.slice(0, 300).replace(/[^ -~]/g, "?");
}

/** The input's text, fit for a message. */
export function quote(text: string): string {
  const shown = text.length > 60 ? `${text.slice(0, 60)}...` : text;
  return printable(JSON.stringify(shown));
}

function bytes(least: number, most: number): z.ZodString {
  return z.string().refine((text) => {
    const length = unescapeText(text)?.length ?? -1;
    return length >= least && length <= most;
  }, `expected ${least} to ${most} bytes, with \\\\ for a backslash`);
}

/** Reads what `formatField` writes. */
function parseField(text: string): Field | undefined {
  const [, name = "", list] = /^(\w+)(?:\((\d+(?:,\d+)?)\))?$/.exec(text) ?? [];
  const type = dataTypeNamed(name);
  if (!type) return undefined;
  const numbers = list ? list.split(",").map(Number) : [];
  const length = type.isArray ? (numbers.shift() ?? 0) : 1;
  const periodMs = type.kind === "rate" ? (numbers.shift() ?? 0) : 0;
  const hasPeriod = type.kind !== "rate" || (periodMs > 0 && periodMs <= Limit.MAX_TIME_MS);
  const isValid = hasPeriod && numbers.length === 0 && length > 0 && length <= MAX_ARRAY_LENGTH;
  return isValid ? { type, length, periodMs } : undefined;
}

const u32 = z.int().min(0).max(0xffff_ffff);
const time = z.int().min(0).max(LATEST_TIME);
const tableName = bytes(1, Limit.MAX_TABLE_NAME_BYTES);

const shape = {
  name: tableName,
  keyType: z.enum(["integer", "ip", "ipv6", "string", "binary"]),
  keySize: z.int().min(1).max(Limit.MAX_KEY_BYTES),
  store: z
    .array(z.string().refine(parseField, "expected a data type, such as http_req_rate(10000)"))
    .max(MAX_CELLS),
};

const FIXED_KEY_SIZES = new Map(Object.entries({ integer: 4, ip: 4, ipv6: 16 }));

function hasFittingKey({ keyType, keySize }: { keyType: string; keySize: number }): boolean {
  return keySize === (FIXED_KEY_SIZES.get(keyType) ?? keySize);
}

const WRONG_KEY_SIZE = { path: ["keySize"], error: "does not fit the key type" };

const definition = z
  .strictObject({
    ...shape,
    expireMs: z.int().min(0).max(Limit.MAX_TIME_MS),
    role: z.enum(["local", "cluster", "others", "shared", "ignored"]),
    storedAs: tableName,
  })
  .refine(hasFittingKey, WRONG_KEY_SIZE)
  .refine(
    ({ store }) => {
      const bits = fieldsIn(store).map(({ type }) => type.bit);
      return bits.every((bit, at) => at === 0 || bit > bits[at - 1]);
    },
    { path: ["store"], error: "expected each data type once, in the order of `show table`" },
  );

const rate = z.strictObject({ curr: u32, prev: u32, startedAt: time.optional() });
const value = z.union([z.number(), z.string(), rate], "expected a number, a string or a rate");
const data = z.record(z.string(), value);

const nodeLine = z.strictObject({
  type: z.literal("node"),
  name: bytes(1, Limit.MAX_PEER_NAME_BYTES),
  tables: z.array(definition).max(Limit.MAX_TABLES_PER_PEER).optional(),
});

const tableLine = z
  .strictObject({
    type: z.literal("table"),
    table: z.string(),
    kind: z.enum(["summed", "shared"]),
    ...shape,
    relayed: z.boolean().optional(),
  })
  .refine(hasFittingKey, WRONG_KEY_SIZE);

const entryLine = z.strictObject({
  type: z.literal("entry"),
  table: z.string(),
  key: z.string(),
  endsAt: time.nullable(),
  setBy: z.string().optional(),
  mixed: z.boolean().optional(),
  data,
});

const sumLine = z.strictObject({
  type: z.literal("sum"),
  table: z.string(),
  key: z.string(),
  parts: z.array(z.strictObject({ peer: z.string(), endsAt: time.nullable(), data })).min(1),
  tags: z.array(z.strictObject({ data, setBy: z.string(), setAt: time })).optional(),
});

const lines = [
  z.strictObject({
    type: z.literal("export"),
    version: z.literal(VERSION, `this stickd reads only version ${VERSION}`),
  }),
  nodeLine,
  tableLine,
  entryLine,
  sumLine,
  z.strictObject({ type: z.literal("end") }),
] as const;

const TYPES = lines.map(({ shape: { type } }) => type.value).join(", ");
const line = z.discriminatedUnion(
  "type",
  lines,
  `expected an object whose "type" is one of ${TYPES}`,
);

export type Line = z.infer<typeof line>;
export type NodeLine = z.infer<typeof nodeLine>;
export type TableLine = z.infer<typeof tableLine>;
export type EntryLine = z.infer<typeof entryLine>;
export type SumLine = z.infer<typeof sumLine>;
export type Definition = z.infer<typeof definition>;
export type Data = z.infer<typeof data>;

export function parseLine(text: string): Line {
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    throw badLine(`not a complete JSON object: ${printable((error as Error).message)}`);
  }
  return parseOr(line, json, (path, reason) =>
    badLine(printable(path.length > 0 ? `${path.join(".")}: ${reason}` : reason)),
  );
}

export function fieldsIn(store: readonly string[]): Field[] {
  return store.flatMap((text) => parseField(text) ?? []);
}

/** For a name that `parseLine` has passed. */
export function wireName(name: string): string {
  return unescapeText(name) ?? "";
}

/** The one spelling of a name, and safe to print. */
export function plainName(name: string): string {
  return escapeWord(wireName(name));
}

export function toDefinition(written: Definition): TableDefinition {
  const { name, keyType, keySize, expireMs, store } = written;
  return { name: wireName(name), keyType, keySize, expireMs, fields: fieldsIn(store) };
}

export function toNodeRecord({ name, tables }: NodeLine): NodeRecord {
  const locals = tables?.filter(({ role }) => role === "local") ?? [];
  return {
    name: wireName(name),
    tables: tables?.map(toDefinition),
    localNames: locals.map((table) => wireName(table.name)),
  };
}

export function toTableRecord(line: TableLine): TableRecord {
  const { kind, name, keyType, keySize, store, relayed = false } = line;
  const identity = { name: wireName(name), keyType, keySize };
  return { kind, identity, fields: fieldsIn(store), hasRelayed: relayed };
}
