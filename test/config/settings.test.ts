import { homedir } from "node:os";
import { resolve } from "node:path";
import { expect, test } from "vitest";
import { loadSettings } from "../../src/config/settings.js";

const load = (flags, env = {}) => loadSettings(flags, env, () => {});

test("the defaults stay on loopback", async () => {
  expect(await load({})).toEqual({
    name: "stickd",
    nodeName: ["peer"],
    metricsTop: [],
    metricsTopKeys: 10,
    bind: { host: "127.0.0.1", port: 10000 },
    http: { host: "127.0.0.1", port: 8406 },
    dataDir: `${homedir()}/.local/state/stickd`,
    logLevel: "info",
    haproxyCfg: [],
    history: true,
    peer: [],
    allow: [],
    maxConnections: 4096,
    maxDelay: 20,
    tlsVerifyName: false,
    tables: [],
    pair: [],
    redisPrefix: "stickd",
    relay: true,
    maxEntries: 2_000_000,
    forgetAfter: 3_600_000,
    keepCounts: false,
  });
});

test.for([
  ["name", "é", "\xc3\xa9"],
  ["bind", "[::1]:1", { host: "::1", port: 1 }],
  ["bind", "::1:1", { host: "::1", port: 1 }],
  ["bind", "*:1", { host: "0.0.0.0", port: 1 }],
  ["dataDir", "data", resolve("data")],
  [
    "peer",
    ["lb-*", "a=h.example:1"],
    [{ name: "lb-*" }, { name: "a", address: { host: "h.example", port: 1 } }],
  ],
  ["pair", ["fleet/a=/é"], [{ local: "fleet/a", cluster: "/\xc3\xa9" }]],
  ["writeTo", "emulate", "emulate"],
  ["maxEntries", "3m", 3 * 2 ** 20],
  ["maxEntries", "10K", 10_240],
  ["forgetAfter", "1500", 1500],
  ["forgetAfter", "1us", 1],
  ["forgetAfter", "3m", 180_000],
  ["forgetAfter", "2d", 172_800_000],
] as const)("%s takes %j", async ([name, value, parsed]) => {
  expect((await load({ allow: ["::1"], [name]: value }))[name]).toEqual(parsed);
});

test.for([
  [{ name: "a b" }, '--name: expected 1 to 255 bytes with no space, not "a b"'],
  [{ bind: "10000" }, "--bind: expected HOST:PORT"],
  [{ http: "h:65536" }, "--http: expected HOST:PORT"],
  [{ dataDir: "" }, "--data-dir: expected a path"],
  [{ peer: ["a=:1"] }, "--peer: expected NAME or NAME=HOST:PORT"],
  [{ peer: ["a*=h:1"] }, "--peer: a* is a pattern"],
  [{ peer: ["a=h:1", "a=h:2"] }, "--peer: a has more than one address"],
  [{ peer: ["stickd=h:1"] }, "--peer: stickd is this sidecar's own name"],
  [{ pair: ["a=a"] }, "--pair: expected LOCAL=CLUSTER"],
  [{ writeTo: "undeclared" }, "--write-to: expected native or emulate"],
  [{ maxEntries: "0" }, "--max-entries: expected a count"],
  [{ maxEntries: "2g" }, "--max-entries: expected a count"],
  [{ forgetAfter: "1.5h" }, "--forget-after: expected a duration"],
  [{ nonsense: "1" }, "nonsense"],
] as const)("%j is refused", async ([flags, message]) => {
  await expect(load(flags)).rejects.toThrow(message);
});

test.for([
  [{ STATE_DIRECTORY: "/a:/b", XDG_STATE_HOME: "/x" }, "/a"],
  [{ XDG_STATE_HOME: "/x" }, "/x/stickd"],
  [{ XDG_STATE_HOME: "relative" }, `${homedir()}/.local/state/stickd`],
] as const)("with %j the data folder is %s", async ([env, folder]) => {
  expect((await load({}, env)).dataDir).toBe(folder);
});
