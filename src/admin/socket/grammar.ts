/** The words of a command, which are the same on the command line and on the socket. */
import { parseDurationMs } from "../../config/units.js";
import { escapeText, toWireText } from "../../protocol/text.js";
import { CommandError } from "../tables/errors.js";
import { MAX_FILTERS, MAX_TOP, OPERATORS, type Filter } from "../tables/query.js";

const DEFAULT_TOP = 20;

export const USAGE = {
  status: "status",
  show: "show peers | show info | show table [NAME [key KEY | data.FIELD OP VALUE...]]",
  set: "set table NAME key KEY data.FIELD VALUE... [ttl DURATION]",
  clear: "clear table NAME [key KEY]",
  forget: "forget peer NAME",
  top: "top NAME [by FIELD] [count N]",
  watch: "watch NAME [data.FIELD OP VALUE]...",
};

export type Request =
  | { kind: "status" }
  | { kind: "help" | "info" | "peers" | "tables" }
  | { kind: "entries" | "watch"; table: string; filters: Filter[] }
  | { kind: "key"; table: string; key: string }
  | { kind: "set"; table: string; key: string; data: Record<string, string>; ttlMs?: number }
  | { kind: "clear"; table: string; key?: string }
  | { kind: "forget"; peer: string }
  | { kind: "top"; table: string; count: number; field?: string };

/** Escapes stay as they are, so `a\ b` is one word. */
export function splitWords(line: string): string[] {
  return line
    .replaceAll(/\\?[^]/g, (unit) => (/^[ \t\r]$/.test(unit) ? "\n" : unit))
    .split("\n")
    .filter(Boolean);
}

function quote(word: string): string {
  return `"${escapeText(toWireText(word.slice(0, 80)))}"`;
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

  get hasKey(): boolean {
    return /^key($|=)/.test(this.next ?? "");
  }

  unexpected(wanted: string): CommandError {
    const found = this.next === undefined ? "" : `, not ${quote(this.next)}`;
    return new CommandError("BAD_REQUEST", `expected ${wanted}${found} (usage: ${this.usage})`);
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
    return this.parse(choices.join(" or "), (word) => choices.find((choice) => choice === word));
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
    while (this.next !== undefined) {
      if (filters.length === MAX_FILTERS) throw this.unexpected(`at most ${MAX_FILTERS} filters`);
      filters.push({
        field: this.field(),
        operator: this.oneOf(...OPERATORS),
        value: this.any("a value"),
      });
    }
    return filters;
  }

  table(): string {
    this.oneOf("table");
    return this.any("a table's name");
  }
}

const PARSERS: Record<keyof typeof USAGE, (words: Words) => Request> = {
  status: () => ({ kind: "status" }),
  show(words) {
    const kind = words.oneOf("peers", "info", "table");
    if (kind !== "table") return { kind };
    if (words.next === undefined) return { kind: "tables" };
    const table = words.any("a table's name");
    if (words.hasKey) return { kind: "key", table, key: words.key() };
    return { kind: "entries", table, filters: words.filters() };
  },
  set(words) {
    const [table, key] = [words.table(), words.key()];
    const data: Record<string, string> = {};
    do data[words.field()] = words.any("a value");
    while (words.next !== undefined && words.next !== "ttl");
    const ttlMs = words.skip("ttl")
      ? words.parse(
          "a ttl such as 90s or 10m",
          (word) => (/[a-z]$/.test(word) && parseDurationMs(word)) || undefined,
        )
      : undefined;
    return { kind: "set", table, key, data, ttlMs };
  },
  clear(words) {
    const table = words.table();
    return { kind: "clear", table, key: words.next === undefined ? undefined : words.key() };
  },
  forget(words) {
    words.oneOf("peer");
    return { kind: "forget", peer: words.any("a peer's name") };
  },
  top(words) {
    const table = words.any("a table's name");
    const field = words.skip("by") ? words.any("a field") : undefined;
    const count = words.skip("count")
      ? words.parse(`a count from 1 to ${MAX_TOP}`, (word) =>
          /^[1-9]\d*$/.test(word) && Number(word) <= MAX_TOP ? Number(word) : undefined,
        )
      : DEFAULT_TOP;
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
