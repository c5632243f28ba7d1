/** Reads a `table` or `stick-table` line. */
import { DATA_TYPES, dataTypeNamed, MAX_ARRAY_LENGTH } from "../../protocol/data-types.js";
import type { Field, KeyType } from "../../protocol/definition.js";
import { MAX_TIME_MS } from "../../protocol/limits.js";
import { parseDurationMs, parseSize } from "../units.js";
import { meant, placeOf, quote, refuse, type Line } from "./line.js";
import type { ConfigTable } from "./model.js";

type Key = Pick<ConfigTable, "keyType" | "keySize">;
type Draft = { -readonly [Name in keyof ConfigTable]: ConfigTable[Name] };

const KEYS = new Map<string, readonly [KeyType, defaultSize: number]>([
  ["ip", ["ip", 4]],
  ["ipv4", ["ip", 4]],
  ["ipv6", ["ipv6", 16]],
  ["integer", ["integer", 4]],
  ["string", ["string", 32]],
  ["binary", ["binary", 32]],
]);

const TYPE_NAMES = DATA_TYPES.map(({ name }) => name);

/** An array, and a type that it replaces. */
const EXCLUSIVE = [
  ["gpt", "gpt0"],
  ["gpc", "gpc0"],
  ["gpc", "gpc1"],
  ["gpc_rate", "gpc0_rate"],
  ["gpc_rate", "gpc1_rate"],
];

function bad(line: Line, reason: string): never {
  refuse("CFG_BAD_TABLE", line, reason);
}

function readTimeMs(line: Line, table: Draft, what: string, text: string): number {
  // HAProxy only warns about what follows a unit: `1min` is a minute.
  const timeMs = parseDurationMs(/^\d+(?:us|ms|[smhd]|$)/.exec(text)?.[0] ?? "");
  if (timeMs === undefined) bad(line, `${what} needs a time such as 10s, not ${quote(text)}`);
  if (timeMs > MAX_TIME_MS)
    bad(line, `${what} ${quote(text)} is over HAProxy's limit of 24.8 days`);
  if (/^\d+$/.test(text)) table.bareTimes = [...table.bareTimes, { what, timeMs }];
  return timeMs;
}

function readSize(line: Line, text: string): number {
  const size = parseSize(text);
  if (size !== undefined && size < 2 ** 32) return size;
  bad(line, `size needs a whole number below 4g, such as 100k, not ${quote(text)}`);
}

function readFactor(line: Line, text: string): number {
  const factor = parseSize(text) ?? 0;
  if (factor >= 1 && factor <= 1024) return factor;
  bad(line, `brates-factor needs a number from 1 to 1024, not ${quote(text)}`);
}

/** Takes `len N` from `rest`: HAProxy knows it only straight after the type. */
function readKey(line: Line, name: string, rest: string[]): Key {
  const [keyType, keySize] =
    KEYS.get(name) ?? bad(line, `type ${quote(name)} is not ip, ipv6, integer, string or binary`);
  if (rest[0] !== "len" || (keyType !== "string" && keyType !== "binary")) {
    return { keyType, keySize };
  }
  const [, text = ""] = rest.splice(0, 2);
  const length = /^\+?\d{1,10}$/.test(text) ? Number(text) : 0;
  if (length === 0) bad(line, `len needs a number above 0, not ${quote(text)}`);
  return { keyType, keySize: keyType === "string" ? length + 1 : length };
}

function readField(line: Line, table: Draft, name: string, args: string[]): Field {
  const type =
    dataTypeNamed(name) ??
    bad(line, `${quote(name)} is not a data type to store${meant(name, TYPE_NAMES)}`);
  const length = type.isArray ? parseInt(args.shift() ?? "", 10) : 1;
  if (!(length >= 1 && length <= MAX_ARRAY_LENGTH)) {
    bad(line, `${name} needs a length from 1 to ${MAX_ARRAY_LENGTH} in parentheses`);
  }
  if (type.kind === "rate") {
    return {
      type,
      length,
      periodMs: readTimeMs(line, table, `the period of ${name}`, args.at(0) ?? ""),
    };
  }
  if (args.length > 0) bad(line, `${name} has an argument too many`);
  return { type, length, periodMs: 0 };
}

/** The first mention of a type stands. */
export function withField(fields: readonly Field[], field: Field): readonly Field[] {
  if (fields.some(({ type }) => type === field.type)) return fields;
  return [...fields, field].sort((a, b) => a.type.bit - b.type.bit);
}

function readStore(line: Line, table: Draft, list: string): readonly Field[] {
  let { fields } = table;
  for (let rest = list; rest !== "";) {
    const item =
      /^([^,(]*)(?:\(([^)]*)\)[^,(]*)?(?:,|$)/.exec(rest) ??
      bad(line, `a parenthesis is not closed in ${quote(rest)}; a store list has no spaces`);
    rest = rest.slice(item[0].length);
    if (fields.some(({ type }) => type.name === item[1])) continue;
    fields = withField(fields, readField(line, table, item[1], item.at(2)?.split(",") ?? []));
  }
  for (const pair of EXCLUSIVE) {
    if (pair.every((name) => fields.some(({ type }) => type.name === name))) {
      bad(line, `a table cannot store both ${pair.join(" and ")}`);
    }
  }
  return fields;
}

function refuseArgument(line: Line, word: string): never {
  let hint = "";
  if (word === "len") hint = "; it goes straight after type string or type binary";
  if (dataTypeNamed(word.split(/[,(]/)[0])) hint = "; it goes in a store list, which has no spaces";
  if (word === "peers") hint = "; a table in a peers section belongs to that section";
  bad(line, `unknown table argument ${quote(word)}${hint}`);
}

function readArgument(line: Line, table: Draft, rest: string[]): void {
  const word = rest.shift() ?? "";
  const value = (): string => rest.shift() ?? bad(line, `${word} needs a value`);
  if (word === "type") Object.assign(table, readKey(line, value(), rest));
  else if (word === "size") table.size = readSize(line, value());
  else if (word === "expire") table.expireMs = readTimeMs(line, table, word, value());
  else if (word === "store") table.fields = readStore(line, table, rest.shift() ?? "");
  else if (word === "nopurge") table.nopurge = true;
  else if (word === "recv-only") table.recvOnly = true;
  else if (word === "write-to") table.writeTo = value();
  else if (word === "peers" && table.owner.kind === "proxy") table.peers = value();
  else if (word === "brates-factor") table.bratesFactor = readFactor(line, value());
  else if (word === "srvkey") value();
  else refuseArgument(line, word);
}

/** Names in `peers` and `write-to` are not looked up: they may be defined further on. */
export function readTable(line: Line, owner: ConfigTable["owner"]): ConfigTable {
  const rest = line.words.slice(1);
  const isInPeers = owner.kind === "peers";
  const name = isInPeers ? `/${rest.shift() ?? bad(line, "table needs a name")}` : owner.name;
  const table: Draft = {
    ...placeOf(line),
    id: isInPeers ? owner.name + name : name,
    name,
    owner,
    peers: isInPeers ? owner.name : undefined,
    keyType: "ip",
    keySize: 0,
    size: 0,
    expireMs: 0,
    fields: [],
    bareTimes: [],
    nopurge: false,
    recvOnly: false,
    bratesFactor: 1,
    isInFrontend: false,
    writeTo: undefined,
  };
  while (rest.length > 0) readArgument(line, table, rest);
  if (table.size === 0) bad(line, `table ${quote(table.id)} needs a size`);
  if (table.keySize === 0) bad(line, `table ${quote(table.id)} needs a type`);
  return table;
}
