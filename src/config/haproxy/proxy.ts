/** Gathers the rules and ACLs of a frontend, backend, listen or defaults section. */
import type { Line } from "./line.js";
import { scanExpression, scanFormat, type Mention, type Reads } from "./samples.js";
import { readCall, type Call } from "./words.js";

export interface Rule {
  readonly line: Line;
  readonly directive: string;
  readonly action: string;
  /** The variable that the rule sets. */
  readonly sets: string | undefined;
  readonly body: Reads;
  readonly condition: Reads;
  readonly aclNames: readonly string[];
  readonly isConditional: boolean;
}

export interface Acl extends Reads {
  readonly line: Line;
}

const TAKES_ACTION = /^(http-(request|response|after-response)|quic-initial)$/;
const TAKES_STAGE_AND_ACTION = /^tcp-(request|response)$/;
/** Other lines that can hold a condition or a log format. */
const HOLDS_SAMPLES =
  /^(stick|use_backend|use-server|redirect|monitor|stats|(force|ignore)-persist|http-error|(error-)?log-format(-sd)?|unique-id-format)$/;
/** The other actions take formats and plain words, where `src_conn_cnt` is only text. */
const TAKES_EXPRESSION =
  /^(set-var$|set-(src|dst|priority|[fb]c-|retries|timeout|bandwidth)|capture|do-resolve|pause)/;

/** An address of a `bind` line. Without a prefix, a second colon tells IPv6. */
const IPV6_ADDRESS = /^((\w+\+)?(ipv|tcp|mptcp|quic)6@|((mp)?tcp@)?[^@/]*:[^@/]*:)/;

function noReads(): Reads {
  return { mentions: [], variables: [] };
}

function readCondition(words: readonly string[]): Pick<Rule, "condition" | "aclNames"> {
  const condition = noReads();
  const aclNames = [];
  for (let at = 0; at < words.length; at++) {
    const word = words[at].replace(/^!+/, "");
    if (word !== "{") {
      aclNames.push(word);
      continue;
    }
    scanExpression(words.at(at + 1) ?? "", condition);
    while (at < words.length && words[at] !== "}") at++;
  }
  return { condition, aclNames };
}

/** What an action does to a table by itself. `args` are the words after it. */
function mentionOf(action: Call, args: readonly string[]): Mention | undefined {
  const tableName = args.at(1) === "table" ? (args.at(2) ?? "") : "";
  const base = { keyword: action.name, tableName, counter: undefined, field: undefined };
  if (action.name.startsWith("stick ")) return { ...base, kind: "stick", key: args.at(0) };
  const track = /^track-sc(\d*)$/.exec(action.name);
  if (track) {
    const counter = Number(track[1] || action.args.at(0));
    return { ...base, kind: "track", keyword: `track-sc${counter}`, counter, key: args.at(0) };
  }
  const update = /^sc-(?:inc|add|set)-(gp[ct][01]?)$/.exec(action.name);
  if (!update) return undefined;
  const [, field] = update;
  const element = field.length === 3 ? Number(action.args.at(0)) : undefined;
  return { ...base, kind: "update", counter: Number(action.args.at(-1) ?? 0), field, element };
}

/** A bandwidth limit without a `key` is per stream, and has no table. */
function readFilter(line: Line): Rule | undefined {
  const [directive, action = "", , ...args] = line.words;
  const valueOf = (word: string): string | undefined =>
    args.find((_, at) => at % 2 === 1 && args[at - 1] === word);
  const way = /^bwlim-(in|out)$/.exec(action)?.[1];
  const key = valueOf("key");
  if (way === undefined || key === undefined) return undefined;
  const body = noReads();
  body.mentions.push({
    kind: "filter",
    keyword: `filter ${action}`,
    tableName: valueOf("table") ?? "",
    counter: undefined,
    field: `bytes_${way}_rate`,
    key,
  });
  return {
    line,
    directive,
    action,
    sets: undefined,
    body,
    isConditional: false,
    ...readCondition([]),
  };
}

function readRule(line: Line): Rule | undefined {
  const [keyword] = line.words;
  if (keyword === "filter") return readFilter(line);
  const hasStage =
    TAKES_STAGE_AND_ACTION.test(keyword) ||
    (keyword === "stats" && line.words[1] === "http-request");
  const hasAction = hasStage || TAKES_ACTION.test(keyword);
  if (!hasAction && !HOLDS_SAMPLES.test(keyword)) return undefined;
  const split = line.words.findIndex((word) => word === "if" || word === "unless");
  const args = split < 0 ? [...line.words] : line.words.slice(0, split);
  const directive = args.splice(0, hasStage ? 2 : 1).join(" ");
  let action: Call = { name: directive, args: [], end: 0 };
  if (hasAction) action = readCall(args.shift() ?? "") ?? action;
  if (keyword === "stick") action = { ...action, name: `stick ${args.shift() ?? ""}` };

  const body = noReads();
  const own = mentionOf(action, args);
  if (own) body.mentions.push(own);
  const scan = own || TAKES_EXPRESSION.test(action.name) ? scanExpression : scanFormat;
  for (const word of own ? args.slice(0, 1) : args) scan(word, body);
  const sets = action.name.startsWith("set-var") ? action.args.at(0) : undefined;
  const condition = readCondition(split < 0 ? [] : line.words.slice(split + 1));
  return {
    line,
    directive,
    action: action.name,
    sets,
    body,
    isConditional: split >= 0,
    ...condition,
  };
}

export class ProxyReader {
  readonly rules: Rule[] = [];
  /** Lines that share a name are one ACL. */
  readonly acls = new Map<string, Acl[]>();
  /** As written after `use_backend`. */
  readonly backends = new Set<string>();
  /** How those names begin that hold a format, and so are known only at run time. */
  readonly backendPrefixes: string[] = [];
  defaultBackend: string | undefined;
  isDisabled: boolean;
  takesIpv6 = false;

  constructor(
    readonly kind: string,
    readonly name: string,
    readonly defaults: ProxyReader | undefined,
  ) {
    this.defaultBackend = defaults?.defaultBackend;
    this.isDisabled = defaults?.isDisabled ?? false;
  }

  read(line: Line): void {
    const [keyword, name = "", expression = ""] = line.words;
    if (keyword === "disabled" || keyword === "enabled") this.isDisabled = keyword === "disabled";
    if (keyword === "bind")
      this.takesIpv6 ||= name.split(",").some((each) => IPV6_ADDRESS.test(each));
    if (keyword === "default_backend") this.defaultBackend = name;
    if (keyword === "use_backend") {
      if (name.includes("%")) this.backendPrefixes.push(name.split("%")[0]);
      else this.backends.add(name);
    }
    if (keyword === "acl") {
      const acl = { line, ...noReads() };
      scanExpression(expression, acl);
      const lines = this.acls.get(name) ?? [];
      if (acl.mentions.length + acl.variables.length > 0) lines.push(acl);
      this.acls.set(name, lines);
    }
    // HAProxy ignores a frontend's stick rules.
    if (keyword === "stick" && this.kind === "frontend") return;
    const rule = readRule(line);
    if (rule) this.rules.push(rule);
  }
}
