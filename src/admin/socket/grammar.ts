/** The words of a command, which are the same on the command line and on the socket. */
import { parseDurationMs } from "../../config/units.js";
import * as history from "../../history/question.js";
import { DAY_MS, STEPS } from "../../history/tiers.js";
import { unescapeText } from "../../protocol/text.js";
import { DEFAULT_CHANGES_SHOWN, isReason, MAX_CHANGES, REASON_RULE } from "../changes/origin.js";
import type { HistoryQuestion } from "../history.js";
import { CommandError } from "../tables/errors.js";
import { quote } from "../tables/keys.js";
import { MAX_FILTERS, MAX_TOP, OPERATORS, type Filter } from "../tables/query.js";

const DEFAULT_TOP = 20;

export const USAGE = {
  status: "status",
  show: "show peers [NAME] | show info | show table [NAME [key KEY | data.FIELD OP VALUE...]] | show key KEY | show changes [count N] | show history NAME [since DURATION] [field FIELD] [step minute|hour|day] [limit N]",
  set: "set table NAME (key KEY | keys) data.FIELD VALUE... [ttl DURATION] [reason TEXT]",
  clear:
    "clear table NAME [key KEY | keys | data.FIELD OP VALUE...] [reason TEXT] | clear key KEY [reason TEXT]",
  forget: "forget peer NAME [reason TEXT]",
  top: "top NAME [by FIELD] [count N]",
  watch: "watch NAME [data.FIELD OP VALUE]...",
};

/** `setList` and `clearList` get their keys apart from the words. */
type ChangeRequest =
  | { kind: "set"; table: string; key: string; data: Record<string, string>; ttlMs?: number }
  | { kind: "setList"; table: string; data: Record<string, string>; ttlMs?: number }
  | { kind: "clear" | "clearList"; table: string; key?: string }
  | { kind: "clearWhere"; table: string; filters: Filter[] }
  | { kind: "clearKey"; key: string }
  | { kind: "forget"; peer: string };

export type Request =
  | { kind: "status" }
  | { kind: "help" | "info" | "peers" | "tables" }
  | { kind: "entries" | "watch"; table: string; filters: Filter[] }
  | { kind: "key"; table: string; key: string }
  | { kind: "peer"; peer: string }
  | { kind: "findKey"; key: string }
  | { kind: "changes"; count: number }
  | { kind: "history"; table: string; question: HistoryQuestion }
  | (ChangeRequest & { reason?: string })
  | { kind: "top"; table: string; count: number; field?: string };

/** Escapes stay as they are, so `a\ b` is one word. */
export function splitWords(line: string): string[] {
  return line
    .replaceAll(/\\?[^]/g, (unit) => (/^[ \t\r]$/.test(unit) ? "\n" : unit))
    .split("\n")
    .filter(Boolean);
}

function anyOf(choices: readonly string[]): string {
  return choices.join(", ").replace(/, (?=[^,]*$)/, " or ");
}

class Words {
  private at = 1;

  constructor(
    private readonly words: readonly string[],
    private readonly usage: string,
  ) {}

  get next(): string | undefined {
    return this.words.at(this.at);
  }

  isAtKey(): boolean {
    return /^key($|=)/.test(this.next ?? "");
  }

  get isAtEnd(): boolean {
    return this.next === undefined || this.next === "reason";
  }

  unexpected(wanted: string): CommandError {
    const found = this.next === undefined ? "" : `, not ${quote(this.next)}`;
    return new CommandError("BAD_REQUEST", `expected ${wanted}${found} (usage: ${this.forms})`);
  }

  /** Of a verb with several forms, the one that the second word names, or else all. */
  private get forms(): string {
    const [verb, noun] = this.words;
    const forms = this.usage.split(new RegExp(` \\| (?=${verb} )`));
    return forms.find((form) => form.split(" ")[1] === noun) ?? this.usage;
  }

  /** `read` gives `undefined` for a word that will not do. */
  parse<T>(wanted: string, read: (word: string) => T | undefined): T {
    const value = this.next === undefined ? undefined : read(this.next);
    if (value === undefined) throw this.unexpected(wanted);
    this.at++;
    return value;
  }

  any(wanted: string): string {
    return this.parse(wanted, (word) => word);
  }

  oneOf<T extends string>(...choices: readonly T[]): T {
    return this.parse(anyOf(choices), (word) => choices.find((choice) => choice === word));
  }

  skip(word: string): boolean {
    if (this.next !== word) return false;
    this.at++;
    return true;
  }

  /** Also `key=KEY` as the socket prints it, which is how a line can give the empty key. */
  key(): string {
    if (this.skip("key")) return this.any("a key");
    return this.parse("key", (word) => (word.startsWith("key=") ? word.slice(4) : undefined));
  }

  field(): string {
    return this.parse("data.FIELD", (word) => (word.startsWith("data.") ? word : undefined));
  }

  filters(): Filter[] {
    const filters: Filter[] = [];
    while (!this.isAtEnd) {
      if (filters.length === MAX_FILTERS) throw this.unexpected(`at most ${MAX_FILTERS} filters`);
      filters.push({
        field: this.field(),
        operator: this.oneOf(...OPERATORS),
        value: this.any("a value"),
      });
    }
    return filters;
  }

  count(usual: number, most: number): number {
    if (!this.skip("count")) return usual;
    return this.parse(`a count from 1 to ${most}`, (word) =>
      /^[1-9]\d*$/.test(word) && Number(word) <= most ? Number(word) : undefined,
    );
  }

  /** One word, so that it can never swallow a `key` and leave a clear of the whole table. */
  reason(): string | undefined {
    if (!this.skip("reason")) return undefined;
    return this.parse(REASON_RULE, (word) => {
      const text = Buffer.from(unescapeText(word) ?? "", "latin1").toString();
      return isReason(text) ? text : undefined;
    });
  }

  table(): string {
    this.oneOf("table");
    return this.any("a table's name");
  }
}

/** In any order. */
function historyQuestion(words: Words): HistoryQuestion {
  const question: { -readonly [K in keyof HistoryQuestion]: HistoryQuestion[K] } = {
    sinceMs: DAY_MS,
  };
  while (words.next !== undefined) {
    const name = words.oneOf("since", "field", "step", "limit");
    if (name === "since") question.sinceMs = words.parse(history.SINCE_RULE, history.parseSince);
    else if (name === "field") question.field = words.any("a field");
    else if (name === "step") question.step = words.oneOf(...STEPS);
    else question.limit = words.parse(history.LIMIT_RULE, history.parseLimit);
  }
  return question;
}

const PARSERS: Record<keyof typeof USAGE, (words: Words) => Request> = {
  status: () => ({ kind: "status" }),
  show(words) {
    if (words.isAtKey()) return { kind: "findKey", key: words.key() };
    if (words.skip("tables")) return { kind: "tables" };
    if (words.skip("changes"))
      return { kind: "changes", count: words.count(DEFAULT_CHANGES_SHOWN, MAX_CHANGES) };
    if (words.skip("history")) {
      const table = words.any("a table's name");
      return { kind: "history", table, question: historyQuestion(words) };
    }
    const kind = words.parse("key, changes, history, peers, info or table", (word) =>
      (["peers", "info", "table"] as const).find((choice) => choice === word),
    );
    if (kind === "peers" && words.next !== undefined)
      return { kind: "peer", peer: words.any("a peer's name") };
    if (kind !== "table") return { kind };
    if (words.next === undefined) return { kind: "tables" };
    const table = words.any("a table's name");
    if (words.isAtKey()) return { kind: "key", table, key: words.key() };
    return { kind: "entries", table, filters: words.filters() };
  },
  set(words) {
    const table = words.table();
    const key = words.skip("keys") ? undefined : words.key();
    const data: Record<string, string> = {};
    do data[words.field()] = words.any("a value");
    while (!words.isAtEnd && words.next !== "ttl");
    const ttlMs = words.skip("ttl")
      ? words.parse(
          "a ttl such as 90s or 10m",
          (word) => (/[a-z]$/.test(word) && parseDurationMs(word)) || undefined,
        )
      : undefined;
    const rest = { table, data, ttlMs, reason: words.reason() };
    return key === undefined ? { kind: "setList", ...rest } : { kind: "set", key, ...rest };
  },
  clear(words) {
    if (words.isAtKey()) return { kind: "clearKey", key: words.key(), reason: words.reason() };
    if (!words.skip("table")) throw words.unexpected("key or table");
    const table = words.any("a table's name");
    if (words.skip("keys")) return { kind: "clearList", table, reason: words.reason() };
    if (words.next?.startsWith("data."))
      return { kind: "clearWhere", table, filters: words.filters(), reason: words.reason() };
    const key = words.isAtEnd ? undefined : words.key();
    return { kind: "clear", table, key, reason: words.reason() };
  },
  forget(words) {
    words.oneOf("peer");
    return { kind: "forget", peer: words.any("a peer's name"), reason: words.reason() };
  },
  top(words) {
    const table = words.any("a table's name");
    const field = words.skip("by") ? words.any("a field") : undefined;
    const count = words.count(DEFAULT_TOP, MAX_TOP);
    return { kind: "top", table, field, count };
  },
  watch: (words) => ({
    kind: "watch",
    table: words.any("a table's name"),
    filters: words.filters(),
  }),
};

export function parseRequest(all: readonly string[]): Request {
  const [first = "help"] = all;
  if (first === "help") return { kind: "help" };
  if (!Object.hasOwn(USAGE, first)) {
    throw new CommandError("BAD_REQUEST", `unknown command ${quote(first)}: try "help"`);
  }
  const verb = first as keyof typeof USAGE;
  const words = new Words(all, USAGE[verb]);
  const request = PARSERS[verb](words);
  if (words.next !== undefined) throw words.unexpected("nothing more");
  return request;
}
