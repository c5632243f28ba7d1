// Only settings are loaded here: nothing listens on these addresses or dials them.
import { expect } from "vitest";
import { engineOptions } from "../../src/config/engine-options.js";
import { Roles } from "../../src/sync/fleet/roles.js";
import { test } from "../support/index.js";
import { loadFrom } from "./load.js";

const HEAD = "global\n localpeer lb1\npeers fleet\n";
const PEERS = `${HEAD} peer lb1 127.0.0.1:1\n peer stickd 127.0.0.1:2\n`;
const table = (name: string, rest = "size 1k") => ` table ${name} type ip ${rest} store gpt0\n`;
const codes = ({ notices }) => notices.map(({ level, code }) => `${level} ${code}`);

test("gives the address and the peers of the sections that list us", async ({ scope }) => {
  const cfg = `${PEERS}peers other\n peer lb1 127.0.0.1:3\n peer lb2 127.0.0.1:4\n${table("t")}`;
  const settings = await loadFrom(scope, { cfg });
  expect(settings.bind).toEqual({ host: "127.0.0.1", port: 2 });
  expect(settings.peer).toEqual([{ name: "lb1", address: { host: "127.0.0.1", port: 1 } }]);
  expect(settings.tables).toEqual([]);
  expect(codes(settings)).toEqual(["info CFG_PEERS_ONLY"]);
});

test("dials only what it can reach, and warns that other nodes are shut out", async ({ scope }) => {
  const cfg = `${HEAD} bind :1\n server lb1\n server stickd 192.0.2.1:2\n server far 192.0.2.2:3
    server near 127.0.0.1:4\n server secure 192.0.2.3:5 ssl\n server stickd2 192.0.2.4:6\n`;
  const settings = await loadFrom(scope, { cfg, flags: { allow: ["192.0.2.0/24"] } });
  expect(settings.peer).toEqual([
    { name: "lb1" },
    { name: "far", address: { host: "192.0.2.2", port: 3 } },
    ...["near", "secure", "stickd2"].map((name) => ({ name })),
  ]);
  expect(codes(settings)).toEqual(["warn CFG_PEERS_ONLY"]);
});

test("--peer adds to the file's peers and overrides one by name", async ({ scope }) => {
  const cfg = `${PEERS} peer lb2 127.0.0.1:3\n`;
  const settings = await loadFrom(scope, { cfg, flags: { peer: ["edge-*", "lb1"] } });
  expect(settings.peer).toEqual([
    { name: "edge-*" },
    { name: "lb1" },
    { name: "lb2", address: { host: "127.0.0.1", port: 3 } },
  ]);
  expect(codes(settings)).toEqual([]);
});

test("follows -L and variables, and warns where only one side has TLS", async ({ scope }) => {
  const cfg = `${HEAD} bind 127.0.0.1:1\n server lb9\n server stickd "127.0.0.1:\${PORT}" ssl\n`;
  const settings = await loadFrom(scope, { cfg, env: { PORT: "7" }, flags: { localpeer: "lb9" } });
  expect(settings).toMatchObject({ bind: { port: 7 }, peer: [{ address: { port: 1 } }] });
  expect(codes(settings)).toContain("warn CFG_TLS_DIFFERS");
});

const TABLES = [
  PEERS,
  table("a.local", "size 2k"),
  table("a.clust", "size 9k write-to fleet/a.local"),
  table("hits", "size 3k"),
  table("total", "size 9k write-to fleet/hits"),
  table("b.local"),
  table("b.clust", "size 9k write-to bans"),
  "backend bans\n stick-table type ip size 5k peers fleet store gpt0\n",
  "peers more\n peer lb1 :3\n peer stickd 127.0.0.1:2\n",
  table("bans", "size 4k"),
].join("");

function rolesOf(settings) {
  const roles = new Roles(engineOptions(settings));
  roles.survey([
    ["/a.local", "/a.clust", "/hits", "/total", "/b.local", "/b.clust", "/bans", "bans"],
  ]);
  return roles;
}

test("gives sizes, write-to, and the pairs that names do not tell", async ({ scope }) => {
  const settings = await loadFrom(scope, { cfg: TABLES, flags: { maxEntries: "7" } });
  expect(settings.pair).toEqual([{ local: "/hits", cluster: "/total" }]);
  const roles = rolesOf(settings);
  expect(
    ["/a.local", "/hits", "/b.local", "/bans", "bans"].map((t) => roles.settingsOf(t)),
  ).toEqual([
    { keepCounts: false, size: 2048, maxEntries: 2048, writeTo: "native" },
    { keepCounts: false, size: 3072, maxEntries: 3072, writeTo: "native" },
    { keepCounts: false, size: 1024, maxEntries: 1024 },
    { keepCounts: false, size: 4096, maxEntries: 4096 },
    { keepCounts: false, size: 5120, maxEntries: 5120 },
  ]);
});

test("leaves alone what the user has set for a table", async ({ scope }) => {
  const yaml = `write-to: emulate
tables: [{ name: a.local, max-entries: 5 }, { name: total, role: shared }]`;
  const settings = await loadFrom(scope, { cfg: TABLES, yaml });
  expect(settings.pair).toEqual([]);
  expect(rolesOf(settings).settingsOf("/a.local")).toEqual({
    keepCounts: false,
    size: 2048,
    maxEntries: 5,
  });
});

test("a size is no cap where counts are kept", async ({ scope }) => {
  const yaml = "tables: [{ name: a.clust, keep-counts: true }, { name: b.local, size: 7 }]";
  const roles = rolesOf(await loadFrom(scope, { cfg: TABLES, yaml }));
  expect(["/a.local", "/b.local"].map((name) => roles.settingsOf(name))).toEqual([
    { keepCounts: true, size: 2048, writeTo: "native" },
    { keepCounts: false, size: 7, maxEntries: 7 },
  ]);
});

test.for([
  [PEERS.replace("stickd", "stikd"), "lists stickd (did you mean stikd?)"],
  [`${PEERS} disabled\n`, "h.cfg: no enabled peers section lists stickd"],
  [PEERS.replace("localpeer lb1", "localpeer stickd"), "h.cfg:5: stickd is HAProxy's own name"],
  [PEERS.replace("127.0.0.1:2", "unix@/run/s"), "h.cfg:5: stickd has no TCP host and port"],
  [PEERS.replace("127.0.0.1:2", "192.0.2.1:2"), "h.cfg:5: 192.0.2.1:2 is beyond loopback"],
  [`${PEERS}peers b\n peer stickd 127.0.0.1:3\n`, "h.cfg:7: stickd has another address at h.cfg:5"],
  [`${PEERS} table t type nonsense\n`, "SettingsError: h.cfg:6: "],
  [
    PEERS +
      table("a") +
      table("b", "size 1 write-to fleet/a") +
      table("c", "size 1 write-to fleet/b"),
    "h.cfg:8: /b cannot be both a local and a cluster table",
  ],
])("refuses file %#", async ([cfg, message], { scope }) => {
  await expect(loadFrom(scope, { cfg })).rejects.toThrow(message);
});

test("decides .if lines by --haproxy-version, and says so at an .alert", async ({ scope }) => {
  const cfg = `.if version_before(3.3) || fips_mode()\n.alert "too old"\n.endif\n${PEERS}`;
  await expect(loadFrom(scope, { cfg })).rejects.toThrow(
    /h.cfg:2: .*too old.*, if HAProxy is 3.2; give another with --haproxy-version/,
  );
  for (const source of [{ flags: { haproxyVersion: "3.4" } }, { yaml: "haproxy-version: 3.10" }]) {
    const { bind, notices } = await loadFrom(scope, { cfg, ...source });
    expect(bind.port).toBe(2);
    expect(notices[0].fields.detail).toContain("fips_mode() is taken as false");
  }
  await expect(loadFrom(scope, { cfg, flags: { haproxyVersion: "3" } })).rejects.toThrow(
    '--haproxy-version: expected a version such as 3.0 or 2.8.5, not "3"',
  );
});
