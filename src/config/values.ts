/**
 * The kinds of value that a setting can have. Every source gives text, so `007` or `1e3` in a YAML
 * file mean what they mean in a flag. Peer and table names become the bytes that they are on the wire.
 */
import { z } from "zod";
import { MAX_PEER_NAME_BYTES } from "../protocol/limits.js";
import { escapeText, toWireText, unescapeText } from "../protocol/text.js";
import type { Pair } from "../sync/index.js";
import { ANY_HOST, parseAddress, type Address } from "../peers/address.js";
import { parseNodeTemplate } from "./node-template.js";
import { parseRedisUrl } from "./redis-url.js";
import { hideUrlSecrets } from "./secrets.js";
import { suggest } from "./suggest.js";
import type { PeerSetting } from "../peers/options.js";
import { parseDurationMs, parseSize } from "./units.js";

/** What an editor should accept for a value, where that is not simply a string. */
export const jsonForms = z.registry<{ form: object }>();

function quote(text: string): string {
  return `"${escapeText(toWireText(hideUrlSecrets(text)))}"`;
}

export function kebabCase(key: string): string {
  return key.replace(/[A-Z]/g, "-$&").toLowerCase();
}

function describeInput(input: unknown): string {
  if (typeof input === "string") return `not ${quote(input)}`;
  if (input === null || input === undefined) return "but there is no value";
  return Array.isArray(input) ? "not a list" : "not a mapping";
}

export function parsedBy<T>(
  parse: (text: string) => T | undefined,
  expected: string,
  form: object = { type: "string" },
  choices: readonly string[] = [],
): z.ZodType<T, string> {
  const complain = (input: unknown): string => `expected ${expected}, ${describeInput(input)}`;
  const input = z.string({ error: (issue) => complain(issue.input) });
  jsonForms.add(input, { form });
  return input.transform((text, context) => {
    const value = parse(text);
    if (value !== undefined) return value;
    return refuse(context, complain(text) + suggest(text, choices));
  });
}

/** Fails a transform. zod drops what is returned. */
function refuse(context: z.RefinementCtx, message: string): never {
  context.addIssue(message);
  return z.NEVER;
}

export function oneOf<const T extends string>(...choices: T[]): z.ZodType<T, string> {
  const expected = `${choices.slice(0, -1).join(", ")} or ${choices.at(-1)}`;
  const parse = (text: string): T | undefined => choices.find((choice) => choice === text);
  return parsedBy(parse, expected, { enum: choices }, choices);
}

/** A single value is a list of one, and no value an empty list. */
export function listOf<T>(item: z.ZodType<T>): z.ZodType<T[]> {
  const wrap = (input: unknown): unknown => (input === null ? [] : [input].flat());
  return z.preprocess(wrap, z.array(item));
}

/** A mapping whose keys are written in kebab case, and are camel case in the result. */
export function mappingOf<Shape extends Record<string, z.ZodType>>(
  shape: Shape,
): z.ZodType<z.output<z.ZodObject<Shape>>> {
  const keys = Object.keys(shape);
  const written = Object.fromEntries(keys.map((key) => [kebabCase(key), shape[key]]));
  const error = (issue: z.core.$ZodRawIssue): string => {
    if (issue.code !== "unrecognized_keys") {
      return `expected keys with values, ${describeInput(issue.input)}`;
    }
    return `unknown key${suggest(issue.keys[0], Object.keys(written))}`;
  };
  return z.strictObject(written, { error }).transform((values) => {
    const given = keys.filter((key) => values[kebabCase(key)] !== undefined);
    const entries = given.map((key) => [key, values[kebabCase(key)]]);
    return Object.fromEntries(entries) as z.output<z.ZodObject<Shape>>;
  });
}

/** The handshake ends a name at a space or a line's end. Escapes are those that the log prints. */
function parseName(text: string): string | undefined {
  const name = /\s/.test(text) ? undefined : unescapeText(text);
  return name && /^[!-~\x80-\xff]+$/.test(name) && name.length <= MAX_PEER_NAME_BYTES
    ? name
    : undefined;
}

function parseTableName(text: string): string | undefined {
  return /^\S+$/.test(text) ? unescapeText(text) : undefined;
}

function parsePeer(text: string): PeerSetting | undefined {
  const parts = text.split("=");
  const name = parseName(parts[0]);
  if (name === undefined || parts.length > 2) return undefined;
  if (parts.length === 1) return { name };
  const address = parseAddress(parts[1]);
  return address && isDiallable(address) ? { name, address } : undefined;
}

export function isDiallable({ host, port }: Address): boolean {
  return port !== 0 && host !== ANY_HOST && host !== "::";
}

function parsePair(text: string): Pair | undefined {
  const parts = text.split("=").map(parseTableName);
  const [local, cluster] = parts;
  return parts.length === 2 && local && cluster && local !== cluster
    ? { local, cluster }
    : undefined;
}

function parseRanking(text: string): { table: string; field?: string } | undefined {
  const parts = /^([^=]+)(?:=([\w.[\]()]+))?$/.exec(text);
  const table = parts && parseTableName(parts[1]);
  return table ? { table, field: parts.at(2) } : undefined;
}

function parseSwitch(text: string): boolean | undefined {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  return /^(false|no|off|0)$/i.test(text) ? false : undefined;
}

function within(value: number | undefined, least: number, most = Infinity): number | undefined {
  return value !== undefined && value >= least && value <= most ? value : undefined;
}

export const MAX_COUNT = 2 ** 30;

export const peerName = parsedBy(parseName, `1 to ${MAX_PEER_NAME_BYTES} bytes with no space`);
export const tableName = parsedBy(parseTableName, "a name with no space");
export const address = parsedBy(parseAddress, "HOST:PORT");
export const peer = parsedBy(parsePeer, "NAME or NAME=HOST:PORT");
export const pair = parsedBy(parsePair, "LOCAL=CLUSTER, two different tables");
export const ranking = parsedBy(parseRanking, "TABLE or TABLE=FIELD");
export const path = parsedBy((text) => (/^[^\0]+$/.test(text) ? text : undefined), "a path");
export const onOrOff = parsedBy(parseSwitch, "true or false", { type: "boolean" });

export const haproxyVersion = parsedBy(
  (text) => (/^\d+\.\d+(\.\d+)?$/.test(text) ? text : undefined),
  "a version such as 3.0 or 2.8.5",
  { type: ["string", "number"] },
);

const TEMPLATE_FORM = 'a name or a template such as "{peer}@{address}"';

export const nodeTemplate = parsedBy((text) => text, TEMPLATE_FORM).transform((text, context) => {
  const template = parseNodeTemplate(text);
  if (typeof template !== "string") return template;
  return refuse(context, `expected ${TEMPLATE_FORM}, not ${quote(text)}: ${template}`);
});

/** Unlike the others, its error does not repeat the value. */
export const redisUrl = parsedBy((text) => text, "a URL").transform((text, context) => {
  const url = parseRedisUrl(text);
  if (url) return url;
  return refuse(
    context,
    "expected redis[s]://[USER:PASSWORD@]HOST[:PORT][/DB], " +
      "redis[s]+sentinel://[USER:PASSWORD@]HOST[:PORT],.../MASTER[?sentinel-auth=USER:PASSWORD] " +
      "or redis+unix://[USER:PASSWORD@]/PATH[?db=DB], " +
      "with cert=/PATH[&key=/PATH] in the query of rediss only, and " +
      "any / ? # & or % in a password percent-encoded",
  );
});

export const redisPrefix = parsedBy(
  (text) => (/^[\w.:-]{1,100}$/.test(text) ? text : undefined),
  "1 to 100 letters, digits or _ . : -",
);

export const count = parsedBy(
  (text) => within(parseSize(text), 1, MAX_COUNT),
  "a count from 1 to 1g, such as 50000 or 2m",
  { type: ["integer", "string"], minimum: 1, maximum: MAX_COUNT, pattern: "^\\d+[kKmMgG]?$" },
);

/** Each key is a series, and Prometheus keeps it long after it has left the top. */
const MAX_TOP_KEYS = 100;

export const topKeys = parsedBy(
  (text) => within(parseSize(text), 1, MAX_TOP_KEYS),
  `a count from 1 to ${MAX_TOP_KEYS}`,
  { type: ["integer", "string"], minimum: 1, maximum: MAX_TOP_KEYS, pattern: "^\\d+$" },
);

/** Well below the time in which a node expects an answer. */
const MAX_DELAY_MS = 250;

export const delayMs = parsedBy(
  (text) => within(parseDurationMs(text), 0, MAX_DELAY_MS),
  `a duration from 0 to ${MAX_DELAY_MS}ms`,
  { type: ["integer", "string"], minimum: 0, maximum: MAX_DELAY_MS, pattern: "^\\d+(us|ms|s)?$" },
);

export const durationMs = parsedBy(
  (text) => within(parseDurationMs(text), 1),
  "a duration above 0, such as 90s or 1h",
  { type: ["integer", "string"], minimum: 1, pattern: "^\\d+(us|ms|s|m|h|d)?$" },
);
