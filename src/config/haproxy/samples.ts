/** Finds the tables, counters and variables that a sample expression or a log format reads. */
import { dataTypeNamed } from "../../protocol/data-types.js";
import type { UseKind } from "./model.js";
import { readCall, type Call } from "./words.js";

/** A use of a table, before names are looked up. */
export interface Mention {
  readonly kind: UseKind;
  readonly keyword: string;
  /** Empty for the counter's table or, with no counter to follow, the proxy's own. */
  readonly tableName: string;
  readonly counter: number | undefined;
  readonly field: string | undefined;
  readonly element?: number | undefined;
  readonly key?: string | undefined;
}

export interface Reads {
  readonly mentions: Mention[];
  readonly variables: string[];
}

const VARIABLE = /^(?:proc|p?sess|p?txn|p?req|p?res)\.[\w.]+$/;
const FIELD_ALIASES = new Map([
  ["kbytes_in", "bytes_in_cnt"],
  ["kbytes_out", "bytes_out_cnt"],
]);
/** What can be asked about a table or an entry, beside its data. */
const PROPERTIES = new Set(["avl", "cnt", "expire", "idle", "key", "tracked", "trackers"]);

function mentionIn({ name, args }: Call, isFetch: boolean): Mention | undefined {
  const kind = isFetch ? "fetch" : "converter";
  const base = { kind, keyword: name, counter: undefined, field: undefined } as const;
  if (name === "in_table") return { ...base, tableName: args.at(0) ?? "" };
  const match = /^(sc\d?|src|table)_(?:get_|inc_|clr_|updt_)?(\w+)$/.exec(name);
  if (!match) return undefined;
  const [, family, subject] = match;
  const type = dataTypeNamed(FIELD_ALIASES.get(subject) ?? subject);
  if (!type && !PROPERTIES.has(subject)) return undefined;
  // The arguments are an array's index, then the counter, then the table, each where it applies.
  const rest = args.slice(type?.isArray ? 1 : 0);
  const digits = family === "sc" ? rest.shift() : /\d/.exec(family)?.[0];
  const counter = digits === undefined ? undefined : Number(digits);
  const element = type?.isArray ? Number(args.at(0)) : undefined;
  const key = family === "src" ? "src" : undefined;
  return { ...base, counter, field: type?.name, element, key, tableName: rest.at(0) ?? "" };
}

/** Reads a fetch and its converters into `reads`. */
export function scanExpression(text: string, reads: Reads, start = 0): void {
  let call = readCall(text, start);
  for (let keyEnd = start; call;) {
    const isFetch = keyEnd === start;
    const mention = mentionIn(call, isFetch);
    if (mention && isFetch) reads.mentions.push(mention);
    else if (mention) reads.mentions.push({ ...mention, key: text.slice(start, keyEnd) });
    else if (!/^(un)?set-var$/.test(call.name)) {
      for (const arg of call.args) if (VARIABLE.test(arg)) reads.variables.push(arg);
    }
    keyEnd = call.end;
    call = text[call.end] === "," ? readCall(text, call.end + 1) : undefined;
  }
}

/** Reads each `%[…]` of a word into `reads`. */
export function scanFormat(text: string, reads: Reads): void {
  for (const match of text.matchAll(/%%|%(?:\([^)%]*\))?(?:\{[^}%]*\})?\[/g)) {
    if (match[0] !== "%%") scanExpression(text, reads, match.index + match[0].length);
  }
}
