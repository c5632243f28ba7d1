/** The configurations that `stickd init` prints. Each is whole, and runs on HAProxy 2.6 and later. */
import { formatAddress, type Address } from "../peers/address.js";
import { DEFAULT_ENGINE_OPTIONS } from "../sync/index.js";
import { formatDuration } from "./check/words.js";

export const RECIPE_NAMES = ["rate-limit", "quota", "bans", "sticky"] as const;

export type RecipeName = (typeof RECIPE_NAMES)[number];

/** A rate is read for two periods, and HAProxy's longest `expire` is just under 25 days. */
export const MAX_PERIOD_MS = 12 * 86_400_000;

export interface RecipeOptions {
  readonly localpeer: string;
  readonly localAddress: Address;
  readonly sidecarAddress: Address;
  /** Absent for the recipe's own default. `sticky` uses neither. */
  readonly limit?: number | undefined;
  readonly periodMs?: number | undefined;
}

interface Recipe {
  readonly purpose: string;
  /** Whether stickd should run with `--keep-counts`. */
  readonly keepsCounts: boolean;
  readonly tables: readonly string[];
  readonly frontend: readonly string[];
  readonly backend: readonly string[];
}

function pair(stem: string, key: string, rate: string, periodMs: number): string[] {
  const expire = formatDuration(Math.max(2 * periodMs, 60_000));
  const rest = `expire ${expire} store ${rate}(${formatDuration(periodMs)})`;
  return [
    `# This node counts in ${stem}.local. stickd writes the sum for every node's keys to ${stem}.clust.`,
    `table ${stem}.local type ${key} size 1m ${rest}`,
    `table ${stem}.clust type ${key} size 3m ${rest}`,
  ];
}

function outlastsForgetting(periodMs: number): boolean {
  return periodMs > DEFAULT_ENGINE_OPTIONS.forgetAfterMs;
}

// An `ip` table cannot hold an IPv6 client, which would go uncounted. An `ipv6` one holds both.
const ADDRESS_HINT = "# With IPv6 clients, use type ipv6: it holds both kinds of address.";

function rateLimit({ limit = 100, periodMs = 10_000 }: RecipeOptions): Recipe {
  return {
    purpose: `Allows each address ${limit} requests in ${formatDuration(periodMs)}, over all nodes.`,
    keepsCounts: outlastsForgetting(periodMs),
    tables: [ADDRESS_HINT, ...pair("rate", "ip", "http_req_rate", periodMs)],
    frontend: [
      "http-request track-sc0 src table fleet/rate.local",
      `http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt ${limit} }`,
      "# Still limits each node while stickd is down.",
      `http-request deny deny_status 429 if { sc_http_req_rate(0) gt ${limit} }`,
    ],
    backend: [],
  };
}

function quota({ limit = 10_000, periodMs = 86_400_000 }: RecipeOptions): Recipe {
  const key = "req.fhdr(x-api-key)";
  return {
    purpose: `Allows each API key ${limit} requests in ${formatDuration(periodMs)}, over all nodes.`,
    keepsCounts: true,
    tables: pair("quota", "string len 64", "http_req_rate", periodMs),
    frontend: [
      "# Your application must still check that the key is a real one.",
      `http-request deny deny_status 401 unless { req.fhdr_cnt(x-api-key) eq 1 }`,
      `http-request deny deny_status 429 if { ${key},table_http_req_rate(fleet/quota.clust) ge ${limit} }`,
      "# Still limits each node while stickd is down.",
      `http-request deny deny_status 429 if { ${key},table_http_req_rate(fleet/quota.local) ge ${limit} }`,
      "# Comes last, so that a refused request does not use the quota up.",
      `http-request track-sc0 ${key} table fleet/quota.local`,
    ],
    backend: [],
  };
}

function bans({ limit = 20, periodMs = 60_000 }: RecipeOptions): Recipe {
  return {
    purpose: `Bans an address from all nodes for 1h, after ${limit} client errors (4xx) in ${formatDuration(periodMs)}.`,
    keepsCounts: outlastsForgetting(periodMs),
    tables: [
      ADDRESS_HINT,
      ...pair("errors", "ip", "http_err_rate", periodMs),
      "# stickd passes this table on to the other nodes. A ban lasts for its expire.",
      "table bans type ip size 1m expire 1h store gpt0",
    ],
    frontend: [
      "# Comes first, so that a banned client does not renew its ban.",
      "http-request deny if { src,table_gpt0(fleet/bans) gt 0 }",
      `acl abusive src,table_http_err_rate(fleet/errors.clust) ge ${limit}`,
      "# Still bans on each node while stickd is down.",
      `acl abusive src,table_http_err_rate(fleet/errors.local) ge ${limit}`,
      "http-request track-sc1 src table fleet/bans if abusive",
      "http-request sc-set-gpt0(1) 1 if { sc_tracked(1) }",
      "http-request deny if { sc_tracked(1) }",
      "http-request track-sc0 src table fleet/errors.local",
    ],
    backend: [],
  };
}

function sticky(): Recipe {
  return {
    purpose: "Sends each address to the same server, whichever node it reaches.",
    keepsCounts: false,
    tables: [
      ADDRESS_HINT,
      "# stickd passes this table on to the other nodes. Give a server one name on all of them.",
      "table sticky type ip size 1m expire 30m store server_id,server_key",
    ],
    frontend: [],
    backend: ["stick on src table fleet/sticky"],
  };
}

const RECIPES: Readonly<Record<RecipeName, (options: RecipeOptions) => Recipe>> = {
  "rate-limit": rateLimit,
  quota,
  bans,
  sticky,
};

function section(heading: string, lines: readonly string[]): string[] {
  return ["", heading, ...lines.map((line) => `    ${line}`)];
}

/** The lines of a haproxy.cfg. */
export function renderRecipe(name: RecipeName, options: RecipeOptions): string[] {
  const { purpose, keepsCounts, tables, frontend, backend } = RECIPES[name](options);
  const { localpeer, localAddress, sidecarAddress } = options;
  const flag = keepsCounts ? " --keep-counts" : "";
  return [
    `# ${purpose}`,
    `# Run \`stickd serve${flag}\` beside it, and \`stickd check -f FILE${flag}\` after a change.`,
    ...(keepsCounts
      ? ["# Without that flag, an eviction or a replaced node gives counts back."]
      : []),
    ...section("global", ["# Each node needs a name of its own.", `localpeer ${localpeer}`]),
    ...section("defaults", [
      "mode http",
      "timeout connect 5s",
      "timeout client 30s",
      "timeout server 30s",
    ]),
    ...section("peers fleet", [
      "# List only this node and stickd, never the other nodes.",
      `peer ${localpeer} ${formatAddress(localAddress)}`,
      `peer stickd ${formatAddress(sidecarAddress)}`,
      ...tables,
    ]),
    ...section("frontend web", ["bind :8080", ...frontend, "default_backend app"]),
    ...section("backend app", [
      "balance roundrobin",
      ...backend,
      "server app1 127.0.0.1:8001 check",
      "server app2 127.0.0.1:8002 check",
    ]),
  ];
}
