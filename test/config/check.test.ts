// Each finding, on a configuration that has the fault and on its nearest neighbours that do not.
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { checkFiles, type CheckOptions } from "../../src/config/check/check.js";
import { SEVERITIES } from "../../src/config/check/finding.js";
import { DEFAULT_ENGINE_OPTIONS } from "../../src/sync/fleet/options.js";
import { test, type Scope } from "../support/index.js";

const BASE = `global
  localpeer lb1
peers fleet
  peer lb1 127.0.0.1:10001
  peer stickd 127.0.0.1:10000
  table rate.local type ip size 1m expire 1m store http_req_rate(10s)
  table rate.clust type ip size 3m expire 1m store http_req_rate(10s)
  table bans type ip size 1m expire 1h store gpt0
frontend web
  http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
  http-request track-sc0 src table fleet/rate.local
  http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt 100 }
  http-request deny deny_status 429 if { sc_http_req_rate(0) gt 100 }`;

const [SECTION, SIDECAR, LOCAL, CLUSTER, BANS, TRACK, LIMIT, BACKSTOP] = [
  3, 5, 6, 7, 8, 11, 12, 13,
];

async function check(scope: Scope, text: string, options: Partial<CheckOptions> = {}) {
  const file = join(await scope.tempDir(), "haproxy.cfg");
  await writeFile(file, `${text}\n`);
  const defaults = { engine: DEFAULT_ENGINE_OPTIONS, sidecars: ["stickd*"], env: {} };
  return checkFiles([file], { ...defaults, hostname: "host", ...options });
}

/** New text for lines of the base, by number. Line 14 follows it. */
type Edits = Record<number, string>;

function edited(edits: Edits): string {
  return [...BASE.split("\n"), ""].map((line, index) => edits[index + 1] ?? line).join("\n");
}

const REST = "expire 1m store http_req_rate(10s)";
const local = (text: string) => ({ [LOCAL]: `table rate.local size 1m ${text}` });
const cluster = (text: string) => ({ [CLUSTER]: `table rate.clust size 3m ${text}` });
const keys = (one: string, other: string) => ({
  ...local(`type ${one} ${REST}`),
  ...cluster(`type ${other} ${REST}`),
});
const expires = (one: string, other: string) => ({
  ...local(`type ip store http_req_rate(10s) ${one}`),
  ...cluster(`type ip store http_req_rate(10s) ${other}`),
});
const shards = (...taken: string[]) => ({
  [SIDECAR]: [
    "shards 3",
    ...taken.map((shard, index) => `server stickd${index} 127.0.0.1:${11000 + index} ${shard}`),
  ].join("\n"),
});
const MESH = "peers mesh\npeer lb1 127.0.0.1:10002\npeer lb2 127.0.0.1:10003";
const WRITE_TO = "table copy type ip size 3m expire 1h store gpt0 write-to fleet/bans";
const status = (text: string) => ({
  [BANS]: `table bans type ip size 1 store gpt0\ntable stickd.status type string size 16 ${text}`,
});
const STATS = "type string len 64 size 1k expire 1h store gpt0";
/** A rule on line 15 reads the key. */
const stats = (key: string, text = STATS) => ({
  [BANS]: `table bans type ip size 1 store gpt0,server_key\ntable stickd.stats ${text}`,
  14: `http-request deny if { str(${key}),table_gpt0(fleet/stickd.stats) gt 9 }`,
});
const P99 = "rate.clust/http_req_rate/p99/1d";
const both = (text: string) => ({
  ...local(`type ip ${text}`),
  ...cluster(`type ip ${text}`),
  ...(text.includes("http_req_rate") ? {} : { [LIMIT]: "", [BACKSTOP]: "" }),
});
const DAILY = both("expire 2d store http_req_rate(1d)");
const TAGGED = keys("ip store gpt0", "ip store gpt0");

const RATE = "http_req_rate";
const rule = (condition: string) => `http-request deny if { ${condition} gt 9 }`;
const bans = (store: string) => ({ [BANS]: `table bans type ip size 1m expire 1h store ${store}` });
const renamed = (from: string, to: string): Edits =>
  Object.fromEntries(BASE.split("\n").map((line, at) => [at + 1, line.replace(from, to)]));
const BYTES = keys("ip store bytes_out_rate(1s)", "ip store bytes_out_rate(1s)");
const filter = (table: string) => `filter bwlim-out down limit 1m key src table fleet/${table}`;
const HEADER = (stem: string) =>
  `http-request set-header x %[src,table_${RATE}(fleet/${stem}.clust)]`;
const TWO = `${MESH}\ntable t type ip size 1`;
const CURE = "stick-table type integer size 1 expire 1s peers fleet";

const FAULTS: Record<keyof typeof SEVERITIES, [Edits, lines: number[], words: string][]> = {
  KEY_MISMATCH: [
    [keys("ip", "ipv6"), [CLUSTER], 'give both "type ip"'],
    [keys("string", "string len 32"), [CLUSTER], "fleet/rate.local has type string len 31"],
    [keys("binary len 4", "ip"), [CLUSTER], "type binary len 4"],
  ],
  PERIOD_MISMATCH: [
    [cluster("type ip expire 1m store http_req_rate(1m)"), [CLUSTER], "http_req_rate(10s) in both"],
    [keys("ip store gpc_rate(2,1s)", "ip store gpc_rate(2,2s)"), [CLUSTER], "gpc_rate(2,1s)"],
  ],
  CLUSTER_EXPIRE_SHORT: [
    [expires("expire 1m", "expire 59s"), [CLUSTER], '"expire 1m" or longer'],
    [expires("", "expire 1d"), [CLUSTER], "never expires"],
  ],
  SUMMED_TABLE_MESHED: [
    [
      { [BANS]: "table bans type ip size 1 store gpt0\npeer lb2 127.0.0.1:2" },
      [LOCAL, CLUSTER],
      "(lb2)",
    ],
    [{ [SIDECAR]: "peer clust 127.0.0.1:10000" }, [LOCAL, CLUSTER], "if clust is a stickd"],
    [
      {
        14: `${MESH}\ntable b.clust type ip size 2\nbackend b.local\nstick-table type ip size 1 peers mesh`,
      },
      [17, 19],
      "peers mesh",
    ],
  ],
  NO_LOCAL_PEER: [
    [{ 2: "" }, [SECTION], "named host (this machine's host name)"],
    [{ 2: "localpeer lb9" }, [SECTION], "named lb9 (from localpeer)"],
  ],
  CLUSTER_TABLE_TRACKED: [
    [
      {
        ...keys("ip", "ip store gpc0"),
        14: "http-request track-sc1 src table fleet/rate.clust\nhttp-request sc-inc-gpc0(1)",
      },
      [14],
      "use fleet/rate.local here",
    ],
    [{ 14: "backend app\nstick on src table fleet/rate.clust" }, [15], '"stick match"'],
    [
      {
        ...keys("ip", "ip store gpc0"),
        14: "http-request allow if { src_inc_gpc0(fleet/rate.clust) gt 0 }",
      },
      [14],
      "src_inc_gpc0",
    ],
  ],
  PAIR_MISSPELT: [
    [renamed("rate.clust", "rate.clsut"), [CLUSTER], "rename it rate.clust"],
    [renamed("rate.clust", "rate_clust"), [CLUSTER], "rename it rate.clust"],
    [renamed("rate.clust", "rate.global"), [CLUSTER], "--pair fleet/rate.local=fleet/rate.global"],
    [{ ...renamed("rate.local", "rate.node"), [LIMIT]: "" }, [LOCAL], "rename it rate.local"],
    [
      { ...renamed("rate.clust", "rates.clust"), [LIMIT]: HEADER("rates") },
      [CLUSTER],
      "rate.clust",
    ],
    [{ ...renamed("rate.clust", "Rate.clust"), [LIMIT]: HEADER("Rate") }, [CLUSTER], "rate.clust"],
  ],
  KEY_NOT_ADDRESS: [
    [{ 14: "http-request track-sc1 req.fhdr(X-API-Key) table fleet/bans" }, [14], "type string"],
    [{ 14: rule("path,lower,table_gpt0(fleet/bans)") }, [14], "path,lower is no address"],
    [{ 14: "backend app\nstick on req.cook(id) table fleet/bans" }, [15], "req.cook(id)"],
  ],
  IPV6_NOT_COVERED: [
    [{ 14: "bind :80,:::80" }, [10, TRACK, LIMIT], "type ipv6"],
    [{ 14: "bind [2001:db8::1]:443" }, [10, TRACK, LIMIT], "web takes IPv6 clients"],
    [{ 14: "bind quic6@:443" }, [10, TRACK, LIMIT], "fleet/bans has type ip"],
  ],
  // Its cases need settings, and follow below.
  SETTING_MISSPELT: [],
  TIME_WITHOUT_UNIT: [
    [{ [BANS]: "table bans type ip size 1 expire 3600 store gpt0" }, [BANS], '"3600s"'],
    [both("expire 1m store http_req_rate(10)"), [LOCAL, CLUSTER], "is 10, which HAProxy reads as"],
  ],
  FACTOR_MISMATCH: [
    [
      keys("ip brates-factor 1k store bytes_in_rate(1s)", "ip store bytes_in_rate(1s)"),
      [CLUSTER],
      '"brates-factor 1024"',
    ],
  ],
  FIELD_NOT_STORED: [
    [cluster("type ip expire 1m store conn_rate(10s)"), [LIMIT], "stores is conn_rate(10s)"],
    [
      bans("gpc0"),
      [10],
      "needs gpt0, which fleet/bans does not store (the nearest that it stores is gpc0)",
    ],
    [{ ...bans("gpt(2)"), 14: rule("src,table_gpt(2,fleet/bans)") }, [14], "needs gpt[2]"],
    [{ 14: `http-request set-var(txn.a) sc0_conn_cur\n${rule("var(txn.a)")}` }, [14], "conn_cur"],
    [{ 14: filter("rate.clust") }, [14], "needs bytes_out_rate"],
  ],
  FIELD_NOT_SUMMED: [
    [
      {
        ...local("type ip expire 1m store conn_rate(10s)"),
        [LIMIT]: `acl a src,table_${RATE}(fleet/rate.clust) gt 9`,
        [BACKSTOP]: "use_backend slow if a",
      },
      [LIMIT],
      "which fleet/rate.local does not store (the nearest that it stores is conn_rate(10s))",
    ],
  ],
  NO_CLUSTER_TABLE: [
    [{ [CLUSTER]: "", [LIMIT]: "" }, [LOCAL], "add rate.clust"],
    [{ [CLUSTER]: "table rateclust type ip size 1", [LIMIT]: "" }, [LOCAL], "is rateclust meant"],
  ],
  FIELD_IGNORED: [
    [{ 14: "http-request sc-inc-gpc0(0)" }, [14], "sc-inc-gpc0 needs gpc0"],
    [{ 14: "log-format %[sc0_http_req_cnt]" }, [14], "needs http_req_cnt"],
  ],
  FIELD_NEVER_FILLED: [
    [
      {
        ...keys("ip store gpc(2)", "ip"),
        14: `${rule("sc_get_gpc(1,0)")}\nhttp-request sc-inc-gpc0(0)`,
      },
      [14],
      "did you mean gpc0?",
    ],
    [
      {
        ...bans("gpt0,gpc0"),
        14: "http-request track-sc1 src table fleet/bans\nhttp-request sc-inc-gpc0(1)",
      },
      [10],
      "no rule sets it in fleet/bans (did you mean gpc0?)",
    ],
    [{ 14: "backend app\nstick match src table fleet/rate.clust" }, [15], "stick store-request"],
  ],
  TABLE_NEVER_FILLED: [
    [
      { [TRACK]: "", [BACKSTOP]: rule(`src_${RATE}(fleet/rate.local)`) },
      [LIMIT, BACKSTOP],
      "no rule puts a key into fleet/rate.local",
    ],
    [{ ...bans("gpt0,conn_cur"), 14: rule("src_conn_cur(fleet/bans)") }, [14], "into fleet/bans"],
    [{ 14: "backend app\nstick match src table fleet/bans" }, [15], "stick on src"],
    [
      Object.fromEntries(
        BASE.split("\n").map((line, at) => [at + 1, line.replace("rate.", "rate_")]),
      ),
      [LIMIT],
      "--pair fleet/rate_local=fleet/rate_clust",
    ],
  ],
  KEY_NEVER_TRACKED: [
    [renamed("sc0 src", "sc0 req.hdr_ip(x-real-ip)"), [LIMIT], "counts by req.hdr_ip(x-real-ip)"],
    [renamed("sc0 src", "sc0 src,ipmask(24)"), [LIMIT], "for the key src,"],
  ],
  COUNTER_NOT_TRACKED: [
    [{ 14: rule(`sc1_${RATE}`) }, [14], "did you mean sc0?"],
    [{ 14: rule(`sc_${RATE}(1,fleet/rate.local)`) }, [14], "uses sc1"],
    [{ 14: `tcp-request connection reject if { sc0_${RATE} gt 9 }` }, [14], "before line 11"],
    [{ 10: rule(`sc0_${RATE}`) }, [10], "before line 11"],
  ],
  COUNTER_TAKEN: [
    [{ 14: "tcp-request connection track-sc0 src table fleet/bans" }, [TRACK], "line 14 has"],
  ],
  EXPIRE_UNDER_PERIOD: [[both(`expire 1m store ${RATE}(1h)`), [LOCAL], '"expire 2h"']],
  NO_CLUSTER_LIMIT: [
    [{ [LIMIT]: "" }, [BACKSTOP], "add the same rule for fleet/rate.clust"],
    [{ ...BYTES, 14: filter("rate.local") }, [14], 'give the filter "table fleet/rate.clust"'],
  ],
  SECTION_NOT_HANDED_OVER: [
    [{ 14: TWO }, [SECTION], CURE],
    [{ 14: `stick-table type ip size 1 peers mesh\n${MESH}` }, [SECTION], "(fleet, mesh)"],
    [{ 14: `backend b\n${CURE}\n${TWO}` }, [SECTION], "to a frontend"],
  ],
  CLUSTER_SIZE_SMALL: [
    [{ [CLUSTER]: `table rate.clust type ip size 1024k ${REST}` }, [CLUSTER], "size of 1m"],
    [
      { [BANS]: `table bans type ip size 1 store gpt0\ntable rate.others type ip size 9` },
      [9],
      "size of 9",
    ],
  ],
  TABLE_NOT_REPLICATED: [
    [{ 14: "stick-table type ip size 1" }, [14], 'add "peers"'],
    [{ [SIDECAR]: "disabled" }, [LOCAL, CLUSTER, BANS], 'remove "disabled"'],
  ],
  PEERS_WITHOUT_TABLES: [[{ 14: MESH }, [14], "peers mesh has no tables"]],
  CONN_CUR_NOT_RECEIVED: [[keys("ip store conn_cur", "ip store conn_cur"), [CLUSTER], "recv-only"]],
  CLUSTER_NOPURGE: [[keys("ip", "ip nopurge"), [CLUSTER], 'remove "nopurge"']],
  NO_LOCAL_LIMIT: [
    [{ [BACKSTOP]: "" }, [LIMIT], "add the same rule for fleet/rate.local"],
    [
      {
        ...keys("ip store conn_rate(1s)", "ip"),
        [BACKSTOP]: "http-request deny if { sc_conn_rate(0) gt 1 }",
      },
      [LIMIT],
      "http_req_rate",
    ],
    [{ [BACKSTOP]: "http-request set-header x %[sc_http_req_rate(0)]" }, [LIMIT], "alone"],
    [
      {
        [LIMIT]: "acl a src,table_http_req_rate(fleet/rate.clust) gt 9",
        [BACKSTOP]: "acl a src_http_req_rate(fleet/rate.clust) gt 9",
        14: "http-request tarpit if a",
      },
      [14],
      "alone",
    ],
  ],
  SHARD_UNCOVERED: [[shards("shard 2", "shard 2"), [SECTION], "takes shard 1, 3,"]],
  NO_LOCAL_TABLE: [
    [
      { [BANS]: "table bans type ip size 1 store gpt0\ntable rtae.agg type ip size 1" },
      [9],
      "add rtae.local",
    ],
  ],
  NO_SIDECAR: [
    [{ [SIDECAR]: "" }, [SECTION], "lists no sidecar"],
    [{ 5: "", 6: "", 7: "", 11: "", 12: "", 13: "" }, [SECTION], "no peers section lists"],
  ],
  SIDECAR_LISTED_TWICE: [
    [
      {
        14: "peers more\npeer lb1 127.0.0.1:1\npeer stickd 127.0.0.1:10000\ntable t type ip size 1",
      },
      [16],
      "move the tables of peers more to peers fleet",
    ],
  ],
  WRITE_TO_UNPAIRED: [
    [
      { [BANS]: `table bans type ip size 1 store gpt0\n${WRITE_TO}` },
      [9],
      "--pair fleet/bans=fleet/copy",
    ],
  ],
  TABLE_NOPURGE: [
    [keys("ip nopurge", "ip"), [LOCAL], 'remove "nopurge"'],
    [{ [BANS]: "table bans type ip size 1 nopurge store gpt0" }, [BANS], "even a clear"],
    [stats(P99, `${STATS} nopurge`), [9], "fleet/stickd.stats has nopurge"],
    [status("expire 3s store gpt0 nopurge"), [9], "fleet/stickd.status has nopurge"],
  ],
  IN_TABLE_UNCLEARABLE: [
    [
      {
        [BANS]: "table bans type ip size 1 store gpc0,gpt(2)",
        14: "http-request deny if { src,in_table(fleet/bans) }",
      },
      [14],
      "table_gpt(0,fleet/bans)",
    ],
    [{ 14: "http-request deny if { src,in_table(fleet/bans) }" }, [14], "table_gpt0(fleet/bans)"],
    [
      {
        14: "acl a src,in_table(fleet/rate.clust)\nhttp-request deny if a\nhttp-request allow if !a",
      },
      [14],
      "table_http_req_rate(fleet/rate.clust) gt 0",
    ],
    [
      {
        [BANS]: "table bans type ip size 1",
        10: "",
        14: "http-request deny if { src,in_table(fleet/bans) }",
      },
      [14],
      "store and set gpt0",
    ],
  ],
  EVICTION_LIFTS_TAG: [
    [TAGGED, [LOCAL], "http_req_cnt in it too, or give serve and check --haproxy-cfg"],
    [keys("ip store gpt(2),gpc0", "ip"), [LOCAL], "stores gpt(2) and no counter"],
  ],
  COUNTS_NOT_KEPT: [
    [DAILY, [LOCAL], "counts http_req_rate for 1d"],
    [both("expire 61m store http_req_cnt"), [LOCAL], "--keep-counts"],
    [both("store bytes_in_cnt"), [LOCAL], "without end"],
  ],
  STATUS_EXPIRE_LONG: [[status("expire 11s store gpt0"), [9], "an expire from 3s to 10s"]],
  STATUS_TABLE_UNUSABLE: [
    [status("store gpt0"), [9], "always reads 0"],
    [status("expire 5s store gpc0"), [9], '"store gpt0"'],
  ],
  STATS_TABLE_UNUSABLE: [
    [stats(P99, "type ip size 1k store gpt0"), [9], "always reads 0"],
    [stats(P99, "type string size 1k store gpt(1)"), [9], '"store gpt0"'],
  ],
  STATS_KEY_UNKNOWN: [
    [stats("rate.clust/http_req_rate/p95/1d"), [15], "use p50, p90, p99, max, keys"],
    [stats("rate.clust/http_req_rate/p99/yesteday"), [15], "did you mean yesterday?"],
    [stats("rate.clust/http_req_rat/p99/1d"), [15], "did you mean http_req_rate?"],
    [stats("rate.clust/http_req_rate/p99"), [15], "TABLE/FIELD/STATISTIC/SPAN"],
    [stats("rate.local/http_req_rate/p99/1d"), [15], "name the table rate.clust"],
    [stats("rate/http_req_rate/p99/1d"), [15], "write rate.clust"],
    [stats("rate.clsut/http_req_rate/p99/1d"), [15], "write rate.clust"],
    [stats(`fleet/${P99}`), [15], "without its section, as rate.clust"],
    [stats("rate.clust/server/app1"), [15], "store server_key in rate.clust"],
    [stats("bans/gpt0/max/1d"), [15], "only the rates and conn_cur"],
  ],
  STATS_KEY_TOO_LONG: [
    [stats("rate.clust/http_req_rate/keys/1d", STATS.replace("len 64", "")), [15], "len is 31"],
  ],
  STATS_SIZE_SMALL: [[stats(P99, STATS.replace("1k", "16")), [9], "up to 25 keys"]],
  STATS_EXPIRE_SHORT: [[stats(P99, STATS.replace("1h", "10s")), [9], '"expire 1h"']],
  STATS_SHARDED: [[{ ...stats("bans/server/app1"), ...shards("") }, [16], "too low"]],
};

const SOUND: Record<string, Edits> = {
  "the base": {},
  "one key size written in two ways": keys("string", "string len 31"),
  "one period written in two ways": cluster("type ip expire 60s store http_req_rate(10000)"),
  "a rate that only one of a pair stores": keys("ip store conn_rate(1s)", "ip"),
  "a longer cluster expire": expires("expire 1m", "expire 61s"),
  "a cluster table that never expires": expires("expire 1m", ""),
  "a cluster table larger by one": { [CLUSTER]: `table rate.clust type ip size 1048577 ${REST}` },
  "two sidecars": { [SIDECAR]: "peer stickd-a 127.0.0.1:1\npeer stickd-b 127.0.0.1:2" },
  "a shared table among other nodes": { 14: `${MESH}\ntable t type ip size 1` },
  "a section whose table is in a proxy": { 14: `stick-table type ip size 1 peers mesh\n${MESH}` },
  "a disabled section": { 14: "peers old\ndisabled\npeer lb7 127.0.0.1:7" },
  "a second fleet with the same names": {
    14: `peers two\npeer lb1 127.0.0.1:1\npeer stickd2 127.0.0.1:2
      table rate.local type ipv6 size 5m\ntable rate.clust type ipv6 size 9m`,
  },
  "a tracked shared table": { 14: "http-request track-sc1 src table fleet/bans" },
  "stick match on a cluster table": {
    14: "backend app\nstick match src table fleet/rate.clust\nstick store-request src table fleet/rate.local",
  },
  "gpt0 read from an array": bans("gpt(2)"),
  "a ban in gpc0 that only an operator sets": {
    ...bans("gpc0"),
    10: rule("src_get_gpc0(fleet/bans)"),
  },
  "a filter on the cluster table": { ...BYTES, 14: filter("rate.clust") },
  "a filter per stream": { 14: "filter bwlim-in up default-limit 1m default-period 1s" },
  "a counter that falls back on src": {
    10: "http-request track-sc0 req.hdr_ip(a) table fleet/bans",
  },
  "one header in two spellings": {
    [TRACK]: "http-request track-sc0 req.hdr_ip(X-Real-IP,-1) table fleet/rate.local",
    [LIMIT]: rule(`hdr(x-real-ip),table_${RATE}(fleet/rate.clust)`),
  },
  "a key with a plus in its name": {
    ...keys("binary len 8", "binary len 8"),
    [TRACK]: "http-request track-sc0 base32+src table fleet/rate.local",
    [LIMIT]: rule(`base32+src,table_${RATE}(fleet/rate.clust)`),
  },
  "an address that a converter takes out of a text": {
    14: rule("path,field(2,/),table_gpt0(fleet/bans)"),
  },
  "IPv4 and local sockets": { 14: "bind *:80,ipv4@10.0.0.1:81,/run/a::b.sock,abns@a::b" },
  "a table for each kind of address": {
    [BANS]: "table bans type ip size 1 store gpt0\ntable bans6 type ipv6 size 1 store gpt0",
    14: `bind :::80\n${rule("src,table_gpt0(fleet/bans6)")}`,
  },
  "whole seconds in milliseconds": both("expire 60000 store http_req_rate(10000)"),
  "a shared table that begins like a pair": renamed("bans", "rate.bans"),
  "conn_cur with recv-only": keys("ip store conn_cur", "ip store conn_cur recv-only"),
  "conn_cur on a local table": keys("ip store conn_cur", "ip"),
  "nopurge and in_table where stickd is no peer": {
    14: `http-request deny if { src,in_table(mesh/t) }\n${MESH}\ntable t type ip size 1 nopurge`,
  },
  "a short status table, read with in_table": {
    ...status("expire 10s store gpt0"),
    14: "http-request deny unless { str(nodes),in_table(fleet/stickd.status) }",
  },
  "a statistic that just fits a table without expire": stats(P99, "type string size 25 store gpt0"),
  "a server's clients": stats("bans/server/app1"),
  "a statistic of a table that only other nodes have": stats("api.clust/conn_cur/max/lastweek"),
  "a key that is put together": stats("bans/server/),concat(,txn.server"),
  "a percentile with shards": { ...stats(P99), ...shards("") },
  "statistics in a backend's table, of one that only a stick rule gives a server": {
    14: `http-request deny if { str(app/server/a),table_gpt0(stickd.stats) gt 9 }
      backend stickd.stats\nstick-table ${STATS} peers fleet
      backend app\nstick-table type ip size 1k peers fleet\nstick on src`,
  },
  "a server in a local table": keys("ip store server_id", "ip"),
  "counts that last as long as forget-after": both("expire 1h store http_req_cnt"),
  "a short rate and a gpc in a lasting table": both("expire 1d store gpc0,http_req_rate(1h)"),
  "a local limit by converter": {
    [BACKSTOP]: "http-request deny if { src,table_http_req_rate(fleet/rate.local) gt 1 }",
  },
  "a limit on local plus others": {
    [CLUSTER]: `table rate.others type ip size 3m ${REST}`,
    [LIMIT]: "http-request set-var(txn.rest) src,table_http_req_rate(fleet/rate.others)",
    [BACKSTOP]: "http-request deny if { sc_http_req_rate(0),add(txn.rest) gt 100 }",
  },
  "a limit on others plus local": {
    [CLUSTER]: `table rate.others type ip size 3m ${REST}`,
    [LIMIT]: "http-request set-var(txn.own) sc_http_req_rate(0)",
    [BACKSTOP]:
      "http-request deny if { src,table_http_req_rate(fleet/rate.others),add(txn.own) gt 100 }",
  },
  "a sum that is only reported": {
    [LIMIT]: "http-request set-header x %[src,table_http_req_rate(fleet/rate.clust)]",
    [BACKSTOP]: "",
  },
  "a ban read from a cluster table": {
    ...keys("ip store gpt0,conn_cnt", "ip store gpt0"),
    [TRACK]: "http-request deny if { src,table_gpt0(fleet/rate.clust) gt 0 }",
    [LIMIT]: "",
    [BACKSTOP]: "",
  },
  "a sidecar for every shard": shards("shard 3", "shard 1", "shard 2"),
  "a sidecar for all shards": shards("shard 1", ""),
};

const CARRIED = {
  ...keys("ip store conn_cur", "ip store gpc0"),
  [LIMIT]: "http-request deny if { src,table_gpc0(fleet/rate.clust) gt 9 }",
  [BACKSTOP]: "http-request deny if { sc_conn_cur(0) gt 9 }",
};

/** Many cases need a second peers section, which is a finding of its own from 3.0. */
const OLD = { version: "2.8" };

describe.for(Object.entries(FAULTS).filter(([, cases]) => cases.length > 0))(
  "%s",
  ([code, cases]) => {
    test.for(cases)("is found in case %#", async ([edits, lines, words], { scope }) => {
      const { findings } = await check(
        scope,
        edited(edits),
        code === "SECTION_NOT_HANDED_OVER" ? {} : OLD,
      );
      expect(findings.map((each) => [each.code, each.line])).toEqual(lines.map((at) => [code, at]));
      expect(`${findings[0].message} ${findings[0].fix}`).toContain(words);
    });
  },
);

test.for(Object.keys(SOUND))("nothing is found in %s", async (name, { scope }) => {
  expect((await check(scope, edited(SOUND[name]), OLD)).findings).toEqual([]);
});

test("a stick-table in a frontend has its section handed over", async ({ scope }) => {
  expect((await check(scope, edited({ 14: `${CURE}\n${TWO}` }))).findings).toEqual([]);
});

test("numbered tables are not taken for misspellings of each other", async ({ scope }) => {
  const text = edited({ [LIMIT]: HEADER("rate") }).replaceAll("rate.local", "shop1.local");
  const { findings } = await check(scope, text.replaceAll("rate.clust", "shop2.clust"));
  expect(findings.map(({ code }) => code)).toEqual(["NO_CLUSTER_TABLE", "NO_LOCAL_TABLE"]);
});

test("an unknown table is given its near match", async ({ scope }) => {
  const { findings } = await check(scope, edited({ 14: rule("src,table_gpt0(fleet/bnas)") }));
  expect(findings[0].message).toContain('did you mean "fleet/bans"?');
});

test.for([
  [CARRIED, { tables: [{ name: "rate.clust", connCurAs: "gpc0" }] }, []],
  [CARRIED, {}, ["FIELD_NEVER_FILLED"]],
  [DAILY, { keepCounts: true }, []],
  [DAILY, { forgetAfterMs: 86_400_000 }, []],
  [DAILY, { tables: [{ name: "rate.clust", keepCounts: true }] }, []],
  [
    DAILY,
    { keepCounts: true, tables: [{ name: "rate.local", keepCounts: false }] },
    ["COUNTS_NOT_KEPT"],
  ],
  [{}, { tables: [{ name: "bnas", persist: false }] }, ["SETTING_MISSPELT"]],
  [{}, { tables: [{ name: "fleet/rate.locl", persist: false }] }, ["SETTING_MISSPELT"]],
  [{}, { tables: [{ name: "elsewhere", persist: false }] }, []],
  [
    {},
    {
      tables: [
        { name: "bans", persist: false },
        { name: "bans6", persist: false },
      ],
    },
    [],
  ],
  [TAGGED, { tables: [{ name: "rate.local", size: 1024 }] }, []],
  [TAGGED, { tables: [{ name: "rate.clust", size: 1024 }] }, ["EVICTION_LIFTS_TAG"]],
  [
    { [BANS]: "table bans type ip size 1 nopurge store gpt0" },
    { tables: [{ name: "bans", role: "ignored" }] },
    [],
  ],
] as const)("stickd's settings decide case %#", async ([edits, settings, codes], { scope }) => {
  const engine = { ...DEFAULT_ENGINE_OPTIONS, ...settings };
  const { findings } = await check(scope, edited(edits), { engine });
  expect(findings.map(({ code }) => code)).toEqual(codes);
});

test("a write-to pair has only its equal sizes against it", async ({ scope }) => {
  const text = `peers mypeers
    peer host 127.0.0.1:10001
    peer clust 127.0.0.1:10000
    table t1.local type string size 10m store server_id,server_key expire 30s
    table t1.clust type string size 10m store server_id,server_key write-to mypeers/t1.local expire 30s
  backend app
    stick on req.hdr(x-client) table mypeers/t1.local`;
  const { findings } = await check(scope, text, { sidecars: ["clust"] });
  expect(findings.map(({ code }) => code)).toEqual(["CLUSTER_SIZE_SMALL"]);
});

test("roles rest on the tables that stickd would see", async ({ scope }) => {
  const { tables } = await check(
    scope,
    `peers fleet\npeer host 127.0.0.1:1\npeer stickd 127.0.0.1:2\ntable other type ip size 1
    backend hits\nstick-table type ip size 1 peers fleet
    backend hits.agg\nstick-table type ip size 2 peers fleet
    backend hits.local\nstick-table type ip size 1`,
  );
  expect(tables?.map(({ id, role, isReplicated }) => [id, role, isReplicated])).toEqual([
    ["fleet/other", "shared", true],
    ["hits", "local", true],
    ["hits.agg", "cluster", true],
    ["hits.local", "local", false],
  ]);
});

test("the reader's warnings are findings", async ({ scope }) => {
  const { findings } = await check(scope, edited({ 14: '.warning "mind this"' }));
  expect(findings).toMatchObject([
    { severity: "warning", code: "CFG_WARNING_DIRECTIVE", line: 14 },
  ]);
});

const readPage = (path: string) => readFile(new URL(`../../${path}`, import.meta.url), "utf8");

test("the README's configuration is clean", async ({ scope }) => {
  const text = /```haproxy\n(.*?)```/s.exec(await readPage("README.md"))?.[1] ?? "";
  const { tables, findings } = await check(scope, text);
  expect(findings).toEqual([]);
  expect(tables?.map(({ role }) => role)).toEqual(["local", "cluster", "shared"]);
});

test("the manual lists every code with its severity", async () => {
  const rows = (await readPage("docs/check.md")).matchAll(/^\| `(\w+)` +\| (error|warning) /gm);
  const listed = Object.fromEntries([...rows].map(([, code, severity]) => [code, severity]));
  expect(listed).toMatchObject(SEVERITIES);
});
