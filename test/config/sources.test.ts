import { totalmem } from "node:os";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { engineOptions } from "../../src/config/engine-options.js";
import { loadSettings, planReload } from "../../src/config/settings.js";
import { test } from "../support/index.js";
import { loadFrom } from "./load.js";

const EXAMPLE = /```yaml\n(.*?)```/s.exec(readFileSync("docs/configuration.md", "utf8"))![1];

test("flags beat variables, which beat the file, which beats haproxy.cfg", async ({ scope }) => {
  const settings = await loadFrom(scope, {
    flags: { maxEntries: "1", relay: true },
    env: { STICKD_MAX_ENTRIES: "2", STICKD_PAIR: "a=b, c=d", STICKD_RELAY: "0", STICKD_BIND: "" },
    yaml: "max-entries: 3\npair: e=f\nbind: localhost:3\n",
    cfg: "peers p\n peer stickd 127.0.0.1:4\n",
  });
  expect(settings).toMatchObject({
    maxEntries: 1,
    relay: true,
    pair: [{ local: "a" }, { local: "c" }],
    bind: { port: 3 },
  });
});

test("the manual's example reaches the engine", async ({ scope }) => {
  expect(engineOptions(await loadFrom(scope, { yaml: EXAMPLE }))).toEqual({
    pairs: [{ local: "hits", cluster: "hits_total" }],
    suffixes: {
      local: [".local", ".uncombined"],
      cluster: [".clust", ".total"],
      others: [".others"],
    },
    tables: [
      { name: "conns.local", maxEntries: 102_400, connCurAs: "gpc1", persist: false },
      { name: "quota.local", keepCounts: true, size: 1_048_576 },
      { name: "debug", role: "ignored" },
    ],
    writeTo: "undeclared",
    relay: true,
    maxEntries: 2_000_000,
    maxMemoryBytes: expect.toSatisfy((bytes) => bytes > 2 ** 20 && bytes <= totalmem() / 2),
    forgetAfterMs: 1_800_000,
    keepCounts: false,
  });
});

test.for([
  [{ env: { STICKD_KEEP_COUNTS: "true" } }, true],
  [{ yaml: "keep-counts: true\n" }, true],
  [{ flags: { keepCounts: false }, env: { STICKD_KEEP_COUNTS: "1" } }, false],
] as const)("keep-counts reaches the engine from %j", async ([input, keepCounts], { scope }) => {
  expect(engineOptions(await loadFrom(scope, input))).toMatchObject({ keepCounts });
});

const TEXT = "name: é # ü\npeer:\n  - 007\n";
const utf16 = (text: string) => Buffer.from(text, "utf16le");

test.for([
  ["a byte-order mark", `\ufeff${TEXT}`],
  ["CRLF", TEXT.replaceAll("\n", "\r\n")],
  ["CR", TEXT.replaceAll("\n", "\r")],
  ["UTF-16LE", utf16(`\ufeff${TEXT}`)],
  ["UTF-16BE", utf16(`\ufeff${TEXT}`).swap16()],
  ["UTF-16LE and no mark", utf16(TEXT)],
  ["UTF-16BE and no mark", utf16(TEXT).swap16()],
  ["Latin-1 in a comment", Buffer.concat([Buffer.from("# é\n", "latin1"), Buffer.from(TEXT)])],
] as const)("a file with %s reads like a clean one", async ([, yaml], { scope }) => {
  expect(await loadFrom(scope, { yaml })).toMatchObject({
    name: "\xc3\xa9",
    peer: [{ name: "007" }],
  });
});

test("paths in the file start at its folder", async ({ scope }) => {
  const { dir } = await loadFrom(scope, { yaml: "data-dir: data" });
  const settings = await loadSettings({}, { STICKD_CONFIG: join(dir, "s.yaml") }, () => {});
  expect(settings.dataDir).toBe(join(dir, "data"));
});

test.for([
  ["\nmax-entires: 1", "s.yaml:2: max-entires: unknown key (did you mean max-entries?)"],
  ["dataDir: x", "s.yaml:1: dataDir: unknown key (did you mean data-dir?)"],
  ["peers: [a]", "s.yaml:1: peers: unknown key (did you mean peer?)"],
  ["tables:\n- name: t\n  rol: x", "s.yaml:3: tables.rol: unknown key (did you mean role?)"],
  ["write-to: natvie", 'not "natvie" (did you mean native?)'],
  ["tables:\n- name: t\n- role: local", "s.yaml:3: tables.name: expected a name"],
  ["tables:\n- name: t\n  conn-cur-as: gpc2", "s.yaml:3: tables.conn-cur-as: expected gpc0"],
  ["allow:\n- ::1\n- 10.0.0.0/33", "s.yaml:3: allow: expected an address or a range"],
  ["tls-ca:", "s.yaml:1: tls-ca: expected a path, but there is no value"],
  ["bind: [a]\nhttp: 1", 'not a list\ns.yaml:2: http: expected HOST:PORT, not "1"'],
  ["- a", "s.yaml:1: expected keys with values, not a list"],
  ["name: a\nname: b", "s.yaml:2: Map keys must be unique"],
  ["name: a\n---\nname: b", "s.yaml:2: the file must hold one document"],
  ["peer:\n- *-lb", "s.yaml:2: *-lb names no anchor"],
  ["name: a\nbind:\u00a0b\nhttp: c", "s.yaml:2: a no-break space"],
  ['"\\e[2J": 1', "s.yaml:1: \\e[2J: unknown key"],
  [Buffer.from("\nname: é", "latin1"), "s.yaml:2: this is not UTF-8"],
  [Buffer.from("fffe000061000000", "hex"), "s.yaml: the file is UTF-32"],
  ["", "s.yaml: the file is empty"],
  ["pair:\n- a=c\n- b=fleet/c", "s.yaml:3: pair: fleet/c is paired with both a and b"],
  ["pair: [a=b, b=c]", "s.yaml:1: pair: b cannot be both a local and a cluster table"],
  ["pair: a=b\ntables:\n- {name: a, role: shared}", "s.yaml:3: tables: a is the local table"],
  ["tables:\n- {name: a, role: local}\n- {name: a, role: shared}", "3: tables: a has two roles"],
  ["suffixes: {local: .agg}", "s.yaml:1: suffixes: .agg stands for two roles"],
  ["\nbind: '*:1'", "s.yaml:2: bind: 0.0.0.0:1 is beyond loopback"],
] as const)("the file %j is refused", async ([yaml, message], { scope }) => {
  await expect(loadFrom(scope, { yaml })).rejects.toThrow(message);
});

test.for([
  [{ env: { STICKD_RELAY: "maybe" } }, 'STICKD_RELAY: expected true or false, not "maybe"'],
  [{ env: { STICKD_BIND: "[::]:1" } }, "STICKD_BIND: [::]:1 is beyond loopback"],
  [{ flags: { name: "a" }, yaml: "name: a b" }, "s.yaml:1: name: expected"],
  [{ flags: { bind: ":1", peer: ["a"], tlsCert: "c", tlsKey: "k" } }, "add --allow"],
  [{ flags: { tlsCert: "c" } }, "--tls-cert: needs --tls-key"],
  [{ flags: { tlsKey: "k" } }, "--tls-key: needs --tls-cert"],
  [{ flags: { bind: ":1", tlsCa: "a" } }, "--tls-ca: needs --tls-cert"],
  [{ flags: { tlsVerifyName: true } }, "--tls-verify-name: needs --tls-ca"],
  [{ flags: { localpeer: "a" } }, "--localpeer: needs --haproxy-cfg"],
  [{ flags: { config: "absent.yaml" } }, "absent.yaml (--config): no such file or directory"],
] as const)("%j is refused", async ([input, message], { scope }) => {
  await expect(loadFrom(scope, input)).rejects.toThrow(message);
});

test("an unknown variable warns, unless Kubernetes set it", async ({ scope }) => {
  const env = {
    STICKD_PORT: "tcp://127.0.0.1:10000",
    STICKD_PORT_10000_TCP_ADDR: "127.0.0.1",
    STICKD_SERVICE_HOST: "127.0.0.1",
    STICKD_PEERS_SERVICE_PORT_HTTP: "8406",
    STICKD_ALOW: "::1",
    STICKD_HTTP_PORT: "8406",
  };
  expect((await loadFrom(scope, { env })).notices.map(({ fields }) => fields.variable)).toEqual([
    "STICKD_ALOW (did you mean STICKD_ALLOW?)",
    "STICKD_HTTP_PORT (did you mean STICKD_HTTP?)",
  ]);
});

test("a reload cannot open the port that is in use", async ({ scope }) => {
  const running = await loadFrom(scope, { flags: { bind: ":1", allow: ["127.0.0.1"] } });
  const mutual = await loadFrom(scope, { flags: { tlsCert: "c", tlsKey: "k", tlsCa: "a" } });
  expect(planReload(running, mutual)).toMatchObject({
    settings: { bind: running.bind, allow: [], tlsCa: "a" },
    needRestart: ["bind"],
  });
  const open = await loadFrom(scope, {});
  expect(() => planReload(running, open)).toThrow("0.0.0.0:1 is beyond loopback");
});
