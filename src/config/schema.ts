/**
 * Every setting. One entry here gives it a flag, a `STICKD_*` variable, a key in the YAML file, a
 * line of help and a place in the JSON Schema.
 */
import type { z } from "zod";
import { parseRange } from "../peers/ranges.js";
import { DEFAULT_ENGINE_OPTIONS, parseCarrier } from "../sync/index.js";
import { parseSize } from "./units.js";
import * as is from "./values.js";

export interface Setting {
  readonly value: z.ZodType;
  readonly help: string;
  /** The flag's argument, as the help shows it. Without one the flag is a switch. */
  readonly argument?: string;
  readonly short?: string;
  /** As a user would write it. */
  readonly default?: string;
  /** The flag may be repeated, and the variable is split at commas. */
  readonly isList?: true;
  /** In the YAML file it is relative to that file. */
  readonly isPath?: true;
  /** It has neither flag nor variable. */
  readonly isFileOnly?: true;
  /** SIGHUP applies it. */
  readonly isReloaded?: true;
}

const writeTo = is.oneOf("native", "emulate");
const suffixList = is.listOf(is.tableName);

const table = is.mappingOf({
  name: is.tableName.describe("the table, as t, /t or peers/t"),
  role: is
    .oneOf("cluster", "others", "local", "shared", "ignored")
    .optional()
    .describe("the role, whatever the name says"),
  writeTo: is
    .oneOf("native", "emulate", "undeclared")
    .optional()
    .describe("write-to, for this pair alone"),
  maxEntries: is.count.optional().describe("the cap, on a shared or a local table"),
  size: is.count.optional().describe("the size that the table has on the nodes"),
  bratesFactor: is.count.optional().describe("the brates-factor that the table has on the nodes"),
  keepCounts: is.onOrOff.optional().describe("keep-counts, for this pair alone"),
  connCurAs: is
    .parsedBy((text) => parseCarrier(text) && text, "gpc0, gpc1, gpt0, gpc[N] or gpt[N]")
    .optional()
    .describe("the gpc or gpt field of the cluster table that carries the sum of conn_cur"),
  persist: is.onOrOff.optional().describe("false keeps the entries off the disk"),
});

export const SETTINGS = {
  name: {
    value: is.peerName,
    argument: "name",
    default: "stickd",
    help: "the name in the nodes' peer lines",
  },
  bind: {
    value: is.address,
    argument: "host:port",
    default: "127.0.0.1:10000",
    help: "where peers connect",
  },
  http: {
    value: is.address,
    argument: "host:port",
    default: "127.0.0.1:8406",
    help: "where /metrics, /healthz and /readyz answer",
  },
  dataDir: {
    value: is.path,
    argument: "dir",
    isPath: true,
    help: "the data folder (default: $STATE_DIRECTORY, else stickd in the XDG state folder)",
  },
  logLevel: {
    value: is.oneOf("info", "warn", "error"),
    argument: "info|warn|error",
    default: "info",
    isReloaded: true,
    help: "the least that is logged",
  },
  haproxyCfg: {
    value: is.path,
    argument: "path",
    isList: true,
    isPath: true,
    isReloaded: true,
    help: "take the address, peers, sizes and write-to from this HAProxy file or folder",
  },
  haproxyVersion: {
    value: is.haproxyVersion,
    argument: "version",
    isReloaded: true,
    help: "the HAProxy that the .if lines of --haproxy-cfg assume",
  },
  localpeer: {
    value: is.peerName,
    argument: "name",
    short: "L",
    isReloaded: true,
    help: "the name that HAProxy is given with -L",
  },
  peer: {
    value: is.peer,
    argument: "name[=host:port]",
    isList: true,
    isReloaded: true,
    help: "admit only this name or pattern, and dial it if it has an address",
  },
  nodeName: {
    value: is.nodeTemplate,
    argument: "template",
    default: "{peer}",
    help: "what identifies a node, from {peer}, {address} and plain text",
  },
  allow: {
    value: is.parsedBy(parseRange, "an address or a range, such as 10.0.0.0/8 or fd00::/8"),
    argument: "cidr",
    isList: true,
    isReloaded: true,
    help: "admit only callers from this address or range",
  },
  maxConnections: {
    value: is.count,
    argument: "count",
    default: "4096",
    isReloaded: true,
    help: "the cap on connections that peers open",
  },
  tlsCert: {
    value: is.path,
    argument: "file",
    isPath: true,
    isReloaded: true,
    help: "speak TLS with peers, with this PEM certificate and its chain",
  },
  tlsKey: {
    value: is.path,
    argument: "file",
    isPath: true,
    isReloaded: true,
    help: "the certificate's private key",
  },
  tlsCa: {
    value: is.path,
    argument: "file",
    isPath: true,
    isReloaded: true,
    help: "demand of every peer a certificate from one of these authorities",
  },
  tlsVerifyName: {
    value: is.onOrOff,
    default: "false",
    isReloaded: true,
    help: "demand that a peer's certificate bears its peer name",
  },
  apiTokenFile: {
    value: is.path,
    argument: "file",
    isPath: true,
    isReloaded: true,
    help: "turn on the HTTP API under /v1, for callers that bear the token in this file",
  },
  apiReadTokenFile: {
    value: is.path,
    argument: "file",
    isPath: true,
    isReloaded: true,
    help: "let callers that bear the token in this file read the HTTP API, and change nothing",
  },
  pair: {
    value: is.pair,
    argument: "local=cluster",
    isList: true,
    help: "sum a table into another, by name",
  },
  writeTo: {
    value: writeTo,
    argument: "native|emulate",
    help: "native: cluster tables have write-to; emulate: stickd writes tags into local tables",
  },
  relay: {
    value: is.onOrOff,
    default: String(DEFAULT_ENGINE_OPTIONS.relay),
    help: "pass shared tables on from one node to the others",
  },
  maxEntries: {
    value: is.count,
    argument: "count",
    default: String(DEFAULT_ENGINE_OPTIONS.maxEntries),
    help: "the cap for each table and node",
  },
  maxMemory: {
    value: is.parsedBy((text) => {
      const bytes = parseSize(text) ?? 0;
      return bytes >= 2 ** 20 ? bytes : undefined;
    }, "a size of 1m or more, such as 512m or 4g"),
    argument: "size",
    help: "the memory for all tables (default: half of the machine's, or of the container's)",
  },
  maxDelay: {
    value: is.delayMs,
    argument: "time",
    default: "20ms",
    isReloaded: true,
    help: "under steady load, hold updates this long at most, to send them in batches; 0 for never",
  },
  forgetAfter: {
    value: is.durationMs,
    argument: "time",
    default: `${DEFAULT_ENGINE_OPTIONS.forgetAfterMs / 3_600_000}h`,
    help: "drop an absent node's counters after this long",
  },
  keepCounts: {
    value: is.onOrOff,
    default: String(DEFAULT_ENGINE_OPTIONS.keepCounts),
    help: "keep the counts of evicted entries and forgotten nodes in the sums until they expire",
  },
  history: {
    value: is.onOrOff,
    default: "true",
    help: "remember the rates and conn_cur of summed tables, for stickd show history",
  },
  redis: {
    value: is.redisUrl,
    argument: "url",
    help: "exchange state with other sidecars through this Redis or Valkey",
  },
  redisPrefix: {
    value: is.redisPrefix,
    argument: "prefix",
    default: "stickd",
    help: "keeps fleets that share one Redis apart",
  },
  redisCa: {
    value: is.path,
    argument: "file",
    isPath: true,
    help: "trust only these authorities for a rediss:// URL",
  },
  metricsTop: {
    value: is.ranking,
    argument: "table[=field]",
    isList: true,
    help: "put this table's heaviest keys in /metrics",
  },
  metricsTopKeys: {
    value: is.topKeys,
    argument: "count",
    default: "10",
    help: "how many keys each --metrics-top gives",
  },
  suffixes: {
    value: is.mappingOf({
      local: suffixList.optional(),
      cluster: suffixList.optional(),
      others: suffixList.optional(),
    }),
    isFileOnly: true,
    help: "the endings that give a table its role; each list replaces the default one",
  },
  tables: {
    value: table,
    isList: true,
    isFileOnly: true,
    help: "settings for single tables",
  },
} as const satisfies Record<string, Setting>;

export type Key = keyof typeof SETTINGS;

type ValueOf<Entry extends Setting> = Entry extends { isList: true }
  ? readonly z.output<Entry["value"]>[]
  : z.output<Entry["value"]> | (Entry extends { default: string } ? never : undefined);

/** With the defaults filled in. */
export type Values = { readonly [K in Key]: ValueOf<(typeof SETTINGS)[K]> };

export const ALL_SETTINGS = Object.entries(SETTINGS) as [Key, Setting][];

/** What each source must pass. It fills in no default, so that sources can be stacked. */
export const schema = is.mappingOf(
  Object.fromEntries(
    ALL_SETTINGS.map(([key, { value, isList, help }]) => [
      key,
      (isList ? is.listOf(value) : value).optional().describe(help),
    ]),
  ),
) as z.ZodType<Partial<Values>>;
