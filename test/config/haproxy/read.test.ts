import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import type { ReadOptions } from "../../../src/config/haproxy/model.js";
import { readHaproxyConfig } from "../../../src/config/haproxy/read.js";
import { ACCEPTED, FIXTURES, REFUSED, REFUSED_FROM_3, withFrontend } from "./cases.js";

const dir = mkdtempSync(join(tmpdir(), "stickd-cfg-"));
const file = join(dir, "haproxy.cfg");
afterAll(() => rmSync(dir, { recursive: true }));

function read(text: string, options: ReadOptions = {}) {
  writeFileSync(file, text, "latin1");
  return readHaproxyConfig([file], { env: {}, hostname: "lb1", ...options });
}

function refusal(code: string, line: number, cause: string) {
  return expect.objectContaining({ code, line, reason: expect.stringContaining(cause) });
}

describe("files", () => {
  test("variables that keep doubling are refused", () => {
    const text = `global\n setenv A xx\n${' setenv A "$A$A"\n'.repeat(40)}`;
    expect(() => read(text)).toThrow(refusal("CFG_SYNTAX", 21, "the line is over 1 MiB"));
  });

  test("a fetch may have more arguments than the stack holds", () => {
    const rule = `http-request deny if { a(${"req.a,".repeat(170_000)}b) }`;
    expect(read(`frontend f\n  ${rule}\n`).uses).toEqual([]);
  });

  test.for(ACCEPTED)("accepts %j", (text) => {
    expect(read(withFrontend(text)).warnings).toEqual([]);
  });

  test.for([...REFUSED, ...REFUSED_FROM_3])("%s at line %i: %s", ([code, line, cause, text]) => {
    expect(() => read(withFrontend(text))).toThrow(refusal(code, line, cause));
  });

  test("names wrong line ends", () => {
    expect(() => read("global\rmaxconn 1\r")).toThrow(refusal("CFG_ENCODING", 1, "CR alone"));
    expect(() => read("global\nmaxconn 1")).toThrow(refusal("CFG_SYNTAX", 2, "no line feed"));
  });

  test("reads a folder's .cfg files in byte order, each from outside any section", () => {
    const folder = join(dir, "conf.d");
    mkdirSync(join(folder, "sub.cfg"), { recursive: true });
    expect(() => readHaproxyConfig([folder])).toThrow(refusal("CFG_UNREADABLE", 0, "no .cfg"));
    for (const name of ["a.cfg", "B.cfg", "10.cfg", "9.cfg", ".a.cfg", "a.cfg~", "a.cfg.cfg"]) {
      writeFileSync(join(folder, name), "global\n");
    }
    const { files } = readHaproxyConfig([folder]);
    expect(files.map((each) => basename(each))).toEqual(["10.cfg", "9.cfg", "B.cfg", "a.cfg"]);
    writeFileSync(file, "maxconn 1\n");
    expect(() => readHaproxyConfig([folder, file])).toThrow(`${file}:1: "maxconn" is outside`);
  });

  test("names a file that is missing or empty", () => {
    expect(() => read("# nothing\n")).toThrow(refusal("CFG_UNREADABLE", 0, "empty"));
    const missing = join(dir, "missing.cfg");
    expect(() => readHaproxyConfig([missing])).toThrow(`${missing}: cannot be read: no such file`);
  });

  test("passes over a section that it does not know", () => {
    const { sections } = read("peers p\n  peer a :1\nnew-kind x\n  server b :2\n");
    expect(sections[0].peers.map(({ name }) => name)).toEqual(["a"]);
  });

  test("warns where it had to assume", () => {
    const text = '.if version_before(3.0)\n.warning old\n.endif\npeers p\npeer "a$N" :1\n';
    expect(read(text).warnings).toMatchObject([
      { code: "CFG_BUILD_ASSUMED", line: 1, message: expect.stringMatching(/3\.2.* as false/) },
      { code: "CFG_VARIABLE_UNSET", line: 5, message: expect.stringContaining("N is not set") },
    ]);
    expect(read(text, { version: "2.8.5", env: { N: "1" } }).warnings).toMatchObject([
      { code: "CFG_BUILD_ASSUMED" },
      { code: "CFG_WARNING_DIRECTIVE", line: 2, message: "old" },
    ]);
  });
});

describe("peers and tables", () => {
  test("the local peer is -L, else localpeer, else the host's name", () => {
    const text = "global\nlocalpeer b\n";
    expect(read("global\n").localPeer).toEqual({ name: "lb1", source: "hostname" });
    expect(read(text).localPeer).toEqual({ name: "b", source: "localpeer", file, line: 2 });
    expect(read(text, { localPeer: "é" }).localPeer).toEqual({
      name: "\xc3\xa9",
      source: "option",
    });
    expect(read(`peers p\n${text}`).localPeer.name).toBe("b");
    expect(read(`peers p\n${text}`, { version: "3.0" }).localPeer.name).toBe("lb1");
  });

  test("reads bind, server, TLS and shards", () => {
    const { sections } = read(`peers p
      shards 2
      server plain unix@/run/a.sock shard 3
      default-server ssl verify none
      server lb1 shard 1
      bind *:1024 ssl crt a.pem
      server lb2
      server a tcp6@[::1]:1025 shard 2
      server b sidecar.internal:1026 no-ssl
      disabled\n`);
    expect(sections).toMatchObject([{ name: "p", line: 1, shards: 2, disabled: true }]);
    expect(sections[0].peers).toMatchObject([
      { name: "plain", address: undefined, addressText: "unix@/run/a.sock", ssl: false, shard: 0 },
      { name: "lb1", isLocal: true, address: { host: "0.0.0.0", port: 1024 }, ssl: true, shard: 1 },
      { name: "a", isLocal: false, address: { host: "::1", port: 1025 }, ssl: true, shard: 2 },
      { name: "b", line: 9, address: { host: "sidecar.internal", port: 1026 }, ssl: false },
    ]);
  });

  test("reads what the wire does not show", () => {
    const { tables } = read(`peers p
      table c type ipv4 size 3m recv-only nopurge write-to b brates-factor 2
    backend b
      stick-table type ip size 2k\n`);
    expect(tables).toMatchObject([
      {
        id: "p/c",
        name: "/c",
        peers: "p",
        size: 3 * 2 ** 20,
        recvOnly: true,
        nopurge: true,
        writeTo: "b",
      },
      { id: "b", line: 4, owner: { kind: "proxy" }, peers: undefined, size: 2048, nopurge: false },
    ]);
  });
});

describe("uses", () => {
  const TABLES = `peers p\n${[..."abc"].map((name) => `table ${name} type ip size 1\n`).join("")}`;
  const uses = (rules: string) => read(`${TABLES}${rules}\n`).uses;
  const fetched = (rules: string) =>
    uses(rules)
      .filter(({ kind }) => kind === "fetch")
      .map(({ proxy, table }) => `${proxy} ${table}`);

  test("lists each use with its rule", () => {
    const config = readHaproxyConfig([join(FIXTURES, "rate-limit.cfg")]);
    const deny = { proxy: "web", directive: "http-request", action: "deny", inCondition: true };
    expect(config.uses).toMatchObject([
      {
        ...deny,
        line: 21,
        kind: "converter",
        table: "fleet/bans",
        acl: { name: "banned", line: 20 },
      },
      { line: 22, kind: "track", counter: 0, table: "fleet/rate.local", inCondition: false },
      { ...deny, line: 23, table: "fleet/rate.clust", field: "http_req_rate", acl: undefined },
      { ...deny, line: 24, kind: "fetch", counter: 0, table: "fleet/rate.local" },
      { proxy: "app", kind: "stick", keyword: "stick on", table: "app" },
    ]);
  });

  test.for([
    ["http-request deny if { sc1_conn_cur gt 1 }", "p/a", "conn_cur", 1],
    ["http-request deny unless !{ sc1_get_gpc0(p/b) gt 1 }", "p/b", "gpc0", 1],
    ["tcp-request content reject if { sc_get_gpt(7,1) gt 1 }", "p/a", "gpt", 1],
    ["use_backend x if { sc_gpc_rate(7,1,p/b) gt 1 }", "p/b", "gpc_rate", 1],
    ["http-request deny if { sc_tracked(2) }", undefined, undefined, 2],
    ["http-request deny if { src_kbytes_in gt 1 }", "f", "bytes_in_cnt", undefined],
    ["http-request deny if { src_inc_gpc(7,p/b) gt 1 }", "p/b", "gpc", undefined],
    ["http-request deny if { hdr(a,1),lower,in_table(p/c) }", "p/c", undefined, undefined],
    ["http-request set-var(txn.a) src,table_gpc(7,p/c)", "p/c", "gpc", undefined],
    ['log-format "%%[sc0_conn_cnt] %{+Q}[src,table_expire(p/c,0)]"', "p/c", undefined, undefined],
    ["http-response set-header src_conn_cnt %[table_cnt(p/b)]", "p/b", undefined, undefined],
    ["http-request sc-inc-gpc(7,1)", "p/a", "gpc", 1],
    ["http-request track-sc(4) src", "f", undefined, 4],
  ])("resolves %s", ([rule, table, field, counter]) => {
    const head =
      "frontend f\nstick-table type ip size 1\ntcp-request connection track-sc1 src table p/a";
    expect(uses(`${head}\n${rule}`).slice(1)).toMatchObject([{ table, field, counter }]);
  });

  test("sites that share a counter, an ACL or a variable give uses in proportion", () => {
    const count = (sites: number) => {
      const each = (line: (n: number) => string) =>
        Array.from({ length: sites }, (_, n) => line(n));
      const lines = [
        ...each((n) => `table t${n} type ip size 1`),
        "frontend f",
        ...each((n) => `http-request track-sc0 src table p/t${n} if { path /${n} }`),
        ...each((n) => `http-request set-var(txn.a) src_conn_cur(p/t${n})`),
        ...each((n) => `acl a src_conn_cur(p/t${n}) gt 1`),
        ...each(() => "http-request deny if a { sc0_conn_cur gt 1 } { var(txn.a) gt 1 }"),
      ];
      return uses(lines.join("\n")).length;
    };
    expect(count(100)).toBe(10 * count(10));
  });

  test("other fetches and patterns are not uses", () => {
    const rule = "http-request deny if { src_port 1 } { src_is_local } { path sc0_conn_cur }";
    expect(uses(`frontend f\nacl unused sc0_conn_cur gt 1\n${rule}`)).toEqual([]);
  });

  test("a counter follows the stream from defaults and frontends into backends", () => {
    const deny = "http-request deny if { sc0_conn_cur gt 1 }";
    const track = "http-request track-sc0 src table";
    const rules = `frontend f\n${track} p/a\n${deny}\nuse_backend both if TRUE\ndefault_backend one
      defaults d\n${track} p/b
      frontend g from d\n${deny}\nuse_backend bo%[path]
      defaults\nbackend one\n${deny}\nbackend both\n${deny}\nbackend apart\n${deny}`;
    expect(fetched(rules)).toEqual([
      ...["f p/a", "g p/b", "one p/a"],
      ...["both p/a", "both p/b", "apart undefined"],
    ]);
  });

  test("a condition reaches tables through ACLs and chains of variables", () => {
    const found = uses(`frontend f
      http-request set-var(txn.others) src,table_conn_cnt(p/a)
      http-request set-var(txn.sum) var(txn.sum),add(txn.others)
      acl over var(txn.sum) gt 9
      acl over src_conn_cnt(p/b) gt 9
      http-request deny if TRUE || !over`).filter(({ action }) => action === "deny");
    expect(found).toMatchObject([
      {
        table: "p/a",
        inCondition: true,
        acl: { line: 8 },
        variable: { name: "txn.others", line: 6 },
      },
      { table: "p/b", inCondition: true, acl: { line: 9 }, variable: undefined },
    ]);
  });
});
