/** Checks `stickd.stats`, and the keys that rules look up in it by `str()`. A wrong one just reads 0. */
import {
  holdsNamedNumbers,
  nameInStats,
  NAMING_ROLES,
  SERVER,
  SPANS,
  STATISTICS,
  STATS_WIRE_NAMES,
} from "../../protocol/stats.js";
import { escapeText } from "../../protocol/text.js";
import { groupBy } from "../groups.js";
import type { HaproxyConfig, TableUse } from "../haproxy/model.js";
import { readCall } from "../haproxy/words.js";
import { nearest, suggest } from "../suggest.js";
import { finding, type Finding } from "./finding.js";
import type { CheckedTable } from "./roles.js";
import type { Usage } from "./usage.js";
import { formatDuration, formatSize } from "./words.js";

/** With less, a restart of stickd on another machine can outlast the values. */
const MIN_EXPIRE_MS = 60_000;

/** A search by spelling reads every table's name, so only the first unknown ones get one. */
const MAX_SEARCHES = 20;

/** What stickd has for one name in a key. */
interface Source {
  /** The names that it goes by in keys, which may not include this one. */
  readonly names: readonly string[];
  /** Those with history, and `server` if it has that. */
  readonly subjects: readonly string[];
}

export function isStats({ name }: CheckedTable): boolean {
  return STATS_WIRE_NAMES.includes(name);
}

function subjectsOf(table: CheckedTable, usage: Usage): string[] {
  const hasServer =
    table.fields.some(({ type }) => type.kind === "serverKey") ||
    usage.of(table).uses.some(({ kind }) => kind === "stick");
  const fields = table.role === "shared" ? [] : table.fields;
  const subjects = fields.flatMap(({ type, length }) => {
    if (type.kind !== "rate" && type.kind !== "gauge") return [];
    return type.isArray ? Array.from({ length }, (_, at) => `${type.name}[${at}]`) : type.name;
  });
  return hasServer ? [...subjects, SERVER] : subjects;
}

function sourcesOf(reached: readonly CheckedTable[], usage: Usage): Map<string, Source> {
  const stored = reached.filter(({ role }) => role !== "ignored");
  const wireNames = new Set(stored.map(({ name }) => name));
  const nameOf = ({ name }: CheckedTable): string => nameInStats(name, (of) => wireNames.has(of));
  const sources = new Map<string, Source>();
  for (const all of groupBy(stored, ({ role, stem }) => `${role === "shared"} ${stem}`).values()) {
    const first = NAMING_ROLES.find((role) => all.some((table) => table.role === role));
    const source = {
      names: all.filter(({ role }) => role === first).map(nameOf),
      subjects: [...new Set(all.flatMap((table) => subjectsOf(table, usage)))],
    };
    for (const table of all) sources.set(nameOf(table), source);
  }
  return sources;
}

function literalKeyOf({ key = "" }: TableUse): string | undefined {
  const call = readCall(key);
  return call?.name === "str" && call.end === key.length ? call.args.at(0) : undefined;
}

function choose(what: string, word: string, choices: readonly string[]): string | undefined {
  if (choices.includes(word)) return undefined;
  return `"${escapeText(word)}" is no ${what}${suggest(word, choices)}: use ${choices.join(", ")}`;
}

class Keys {
  private searches = 0;

  constructor(private readonly sources: ReadonlyMap<string, Source>) {}

  /** What to do about a key that is never sent. */
  fixFor(key: string): string | undefined {
    const words = key.split("/");
    const [name, subject = "", statistic = "", span = ""] = words;
    const source = this.sources.get(name);
    if (!source && this.sources.has(subject))
      return `name the table without its section, as ${escapeText(subject)}`;
    const isServer = subject === SERVER && statistic !== "";
    if (!isServer && words.length !== 4)
      return "write TABLE/FIELD/STATISTIC/SPAN or TABLE/server/NAME";
    const fix = source ? this.fixOfSubject(name, subject, source) : this.fixOfName(name);
    if (fix !== undefined || isServer) return fix;
    return choose("statistic", statistic, STATISTICS) ?? choose("span", span, SPANS);
  }

  /** Only other nodes may have the table, so only a near match shows a mistake. */
  private fixOfName(name: string): string | undefined {
    if (this.searches++ >= MAX_SEARCHES) return undefined;
    const names = [...new Set([...this.sources.values()].flatMap((source) => source.names))];
    const near = nearest(name, names) ?? names.find((other) => other.startsWith(`${name}.`));
    return near && `unless other nodes have a table ${escapeText(name)}, write ${escapeText(near)}`;
  }

  private fixOfSubject(name: string, subject: string, source: Source): string | undefined {
    const { names, subjects } = source;
    if (!names.includes(name)) return `name the table ${escapeText(names[0])}`;
    if (subjects.includes(subject)) return undefined;
    if (subject === SERVER) return `store server_key in ${escapeText(name)}`;
    if (subjects.every((each) => each === SERVER))
      return "only the rates and conn_cur of a local and a cluster table have history";
    return choose(`field of ${escapeText(name)} that has history`, subject, subjects);
  }
}

function* checkLine(table: CheckedTable, keyCount: number): Generator<Finding> {
  const { label, expireMs, size } = table;
  if (expireMs > 0 && expireMs < MIN_EXPIRE_MS) {
    yield finding(
      "STATS_EXPIRE_SHORT",
      table,
      `${label} has expire ${formatDuration(expireMs)}, so its keys read 0 after an outage of stickd that short`,
      'give it "expire 1h"',
    );
  }
  if (size < keyCount) {
    yield finding(
      "STATS_SIZE_SMALL",
      table,
      `${label} has size ${formatSize(size)} and is sent up to ${keyCount} keys, besides servers: those that it evicts read 0`,
      `give it "size ${Math.ceil(keyCount / 1024) + 10}k"`,
    );
  }
}

function* checkUse(
  use: TableUse,
  table: CheckedTable,
  keys: Keys,
  isSharded: boolean,
): Generator<Finding> {
  const key = literalKeyOf(use);
  if (key === undefined) return;
  const place = use.variable ?? use.acl ?? use;
  const said = `stickd never sends ${table.label} the key ${escapeText(key)}`;
  const fix = keys.fixFor(key);
  if (fix !== undefined) yield finding("STATS_KEY_UNKNOWN", place, `${said}, so it reads 0`, fix);
  else if (key.length >= table.keySize) {
    yield finding(
      "STATS_KEY_TOO_LONG",
      place,
      `${said}: it has ${key.length} bytes, and the table's len is ${table.keySize - 1}`,
      `give the table "len ${Math.max(64, key.length + 1)}"`,
    );
  } else if (isSharded && !/\/p\d\d\/\w+$/.test(key)) {
    yield finding(
      "STATS_SHARDED",
      place,
      `each shard works out ${escapeText(key)} from its own keys alone, so it reads too low`,
      "allow for that, or read a percentile",
    );
  }
}

/** `reached` are the tables of the peers sections that list a sidecar. */
export function* checkStats(
  reached: readonly CheckedTable[],
  { sections }: HaproxyConfig,
  usage: Usage,
): Generator<Finding> {
  const tables = reached.filter(isStats);
  if (tables.length === 0) return;
  const sources = sourcesOf(reached, usage);
  const keys = new Keys(sources);
  let keyCount = 0;
  for (const { names, subjects } of new Set(sources.values())) {
    const fields = subjects.filter((subject) => subject !== SERVER);
    keyCount += names.length * fields.length * STATISTICS.length * SPANS.length;
  }
  for (const table of tables) {
    if (!holdsNamedNumbers(table)) {
      const said = `stickd cannot feed ${table.label}, so it always reads 0`;
      yield finding("STATS_TABLE_UNUSABLE", table, said, 'give it "type string" and "store gpt0"');
      continue;
    }
    yield* checkLine(table, keyCount);
    const isSharded = sections.some(({ name, shards }) => name === table.peers && shards > 1);
    for (const use of usage.of(table).uses) yield* checkUse(use, table, keys, isSharded);
  }
}
