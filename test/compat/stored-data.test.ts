// The data folders and exports that the release wrote open whole, and what was pending is carried out.
import { cp, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { startPeer } from "../../src/index.js";
import { operatorOf } from "../admin/operator.js";
import { createFleet, freePort, HOST, Stickd, test } from "../support/index.js";
import type { Fleet, Haproxy, Scope } from "../support/index.js";
import { lookUp } from "../support/lookup.js";
import { RedisServer } from "../support/redis.js";
import { CHECKOUT, RELEASE } from "../support/release.js";
import type { Entry } from "../support/runtime-api.js";
import { CONFIG, KINDS } from "./stored-fleet.js";

const OUTAGE_MS = 600_000;
const CENTURY_MS = 100 * 365 * 86_400_000;
/** Times pass through stickd's own clock and back, on a machine that may be busy. */
const TOLERANCE_MS = 3000;

const FOLDERS = ["with-redis", "without-redis"] as const;
type Folder = (typeof FOLDERS)[number];

/** What every node reads in the end, as `table key field`. */
const SETTLED = {
  "bans 192.0.2.1 gpt0": 1,
  "bans 192.0.2.2 gpt0": 0,
  "bans 192.0.2.3 gpt0": 0,
  "bans 192.0.2.4 gpt0": 4,
  "bans 192.0.2.5 gpt0": 5,
  "users.clust alice gpt0": 7,
  "users.clust alice http_req_cnt": 71,
  "users.clust bob gpt0": 0,
  "users.clust bob http_req_cnt": 0,
  "users.clust carol gpt0": 9,
  "users.clust carol http_req_cnt": 103,
  "wiped old gpt0": 0,
  "wiped new gpt0": 6,
  "quota.clust old gpt0": 0,
  "quota.clust old http_req_cnt": 0,
  "quota.clust new http_req_cnt": 8,
};

/** What lb2 reads while it is cut off, of the keys that are cleared or set meanwhile. */
const STALE = {
  "bans 192.0.2.2 gpt0": 2,
  "bans 192.0.2.3 gpt0": 3,
  "users.local bob http_req_cnt": 2,
  "users.clust bob gpt0": 1,
  "users.clust carol gpt0": 1,
  "wiped old gpt0": 1,
  "quota.local old http_req_cnt": 4,
  "quota.clust old http_req_cnt": 7,
};

const pathOf = (folder: Folder, name: string) => join(CHECKOUT, "fixtures", RELEASE, folder, name);
const readJson = async (path: string) => JSON.parse(await readFile(path, "utf8"));

function absentNode(
  folder: Folder,
): Promise<{ writtenAt: number; tables: Record<string, Entry[]> }> {
  return readJson(pathOf(folder, "lb2.json"));
}

/** Sets stickd's wall clock. Its uptime is that of a machine that has booted since, so is no guide. */
async function clockAfter(folder: Folder, outageMs: number): Promise<Record<string, string>> {
  const bootMs = Date.now();
  const shiftMs = (await absentNode(folder)).writtenAt + outageMs - bootMs;
  const code = `import os from "node:os";
    import { syncBuiltinESMExports } from "node:module";
    const { now } = Date;
    Date.now = () => now() + ${shiftMs};
    os.uptime = () => (now() - ${bootMs}) / 1000;
    syncBuiltinESMExports();`;
  return { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(code)}` };
}

async function open(scope: Scope, stickd: Stickd, folder: Folder): Promise<void> {
  await cp(pathOf(folder, "data"), stickd.dataDir, { recursive: true });
  await stickd.start(
    folder === "with-redis" ? ["--redis", (await RedisServer.start(scope)).url] : [],
  );
}

/** An export's lines by what they are about, in a form that does not depend on any order. */
function linesOf(text: string, timeOf = (ms: number): unknown => ms): Record<string, unknown> {
  const nameOf = (item: { peer?: string; name?: string }) => item.peer ?? item.name ?? "";
  const revive = (field: string, value: unknown) => {
    if (Array.isArray(value)) return value.toSorted((a, b) => nameOf(a).localeCompare(nameOf(b)));
    return field.endsWith("At") && typeof value === "number" ? timeOf(value) : value;
  };
  const lines = text
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line, revive));
  return Object.fromEntries(
    lines.map((line) => [[line.type, line.table ?? line.name, line.key].join(" ").trim(), line]),
  );
}

/** Holds stickd's export against the release's. Lines may have gained fields. */
async function expectWhole(stickd: Stickd, folder: Folder): Promise<void> {
  const near = (ms: number) =>
    expect.toSatisfy((actual: number) => Math.abs(actual - ms) < TOLERANCE_MS, `near ${ms}`);
  const expected = linesOf(await readFile(pathOf(folder, "export.jsonl"), "utf8"), near);
  const actual = linesOf((await operatorOf(stickd).run("export")).stdout);
  // The format's number may rise.
  delete expected.export;
  expect(actual).toMatchObject(expected);
  const keysOf = (lines: object) => Object.keys(lines).filter((id) => /^(entry|sum) /.test(id));
  expect(keysOf(actual).sort()).toEqual(keysOf(expected).sort());
  expect(stickd.logs.filter(({ level }) => level === "error")).toEqual([]);
}

async function reads(scope: Scope, node: Haproxy, values: Record<string, number>): Promise<void> {
  const wrong = async () => {
    const found = [];
    for (const kind of KINDS) {
      for (const [what, wanted] of Object.entries(values)) {
        const [table, key, field] = `${kind}_${what}`.split(" ");
        const value = await lookUp(node, table, key, field);
        if (value !== wanted) found.push(`${node.name} ${kind}_${what} is ${value}, not ${wanted}`);
      }
    }
    return found;
  };
  await scope.waitFor(wrong, []);
}

/** Starts lb2, cut off, with the entries that it had and the lives that they would have left. */
async function reviveAbsentNode(scope: Scope, node: Haproxy, folder: Folder): Promise<void> {
  let isConnected = false;
  const loader = await startPeer({
    name: "loader",
    bind: `${HOST}:${await freePort()}`,
    onConnect: () => (isConnected = true),
  });
  scope.defer(() => loader.stop());
  node.link.cut();
  await node.start({ peers: `${node.config.peers}\npeer loader ${loader.address}` });
  await scope.waitFor(() => isConnected);
  await scope.waitFor(() => node.inSync());
  for (const [table, entries] of Object.entries((await absentNode(folder)).tables)) {
    for (const { key, data, expireMs } of entries) {
      const ttlMs = table.startsWith("timed_") ? expireMs - OUTAGE_MS : undefined;
      expect(await loader.send({ table, key, data, ttlMs })).toEqual([node.name]);
    }
  }
  await reads(scope, node, STALE);
}

async function allInSync(scope: Scope, { stickd, nodes }: Fleet): Promise<void> {
  const info = () => operatorOf(stickd).say("show info");
  await scope.waitFor(info, (text) => text.includes(`Peers_in_sync: ${nodes.length}`));
}

test.concurrent.for([
  { folder: "with-redis", version: "2.6", isKilled: false },
  { folder: "with-redis", version: "3.4", isKilled: true },
  { folder: "without-redis", version: "3.2", isKilled: false },
  { folder: "without-redis", version: "3.0", isKilled: true },
] as const)(
  "the folder $folder opens whole, and HAProxy $version gets what is pending (crash: $isKilled)",
  async ({ folder, version, isKilled }, { scope }) => {
    const fleet = await createFleet(scope, {
      ...CONFIG,
      nodes: [version, version, version],
      link: {},
      stickd: { env: await clockAfter(folder, OUTAGE_MS) },
    });
    const { stickd } = fleet;
    const [lb1, lb2, lb3] = fleet.nodes;
    await Promise.all([reviveAbsentNode(scope, lb2, folder), open(scope, stickd, folder)]);
    await expectWhole(stickd, folder);
    if (isKilled) {
      await stickd.kill();
      await stickd.start();
      await expectWhole(stickd, folder);
    }

    await Promise.all([lb1.start(), lb3.start()]);
    lb2.link.heal();
    await reads(scope, lb2, {
      ...SETTLED,
      "users.local alice http_req_cnt": 20,
      "users.local bob http_req_cnt": 0,
      "users.local bob gpt0": 0,
      "quota.local old http_req_cnt": 0,
      "quota.local old gpt0": 0,
    });
    await allInSync(scope, fleet);
    await fleet.each((node) => reads(scope, node, SETTLED));
    await reads(scope, lb1, { "users.local alice http_req_cnt": 11 });
    await reads(scope, lb3, { "users.local alice http_req_cnt": 40 });

    // What is stored loses to a new change, cleared or not.
    for (const kind of KINDS) {
      await lb1.set(`fleet/${kind}_bans`, "192.0.2.2", { gpt0: 8 });
      await lb2.set(`fleet/${kind}_bans`, "192.0.2.5", { gpt0: 0 });
      await lb2.set(`fleet/${kind}_quota.local`, "old", { http_req_cnt: 1 });
      await lb3.set(`fleet/${kind}_users.local`, "carol", { gpt0: 2 });
    }
    await fleet.each((node) =>
      reads(scope, node, {
        ...SETTLED,
        "bans 192.0.2.2 gpt0": 8,
        "bans 192.0.2.5 gpt0": 0,
        "quota.clust old http_req_cnt": 1,
        "users.clust carol gpt0": 2,
      }),
    );
  },
);

test.concurrent("the sidecar keeps its identity", async ({ scope }) => {
  const stickd = await Stickd.create(scope, { env: await clockAfter("with-redis", OUTAGE_MS) });
  const { id, joinedAt, offsetMs } = await readJson(pathOf("with-redis", "data/identity.json"));
  await open(scope, stickd, "with-redis");
  await stickd.restart();
  expect((await operatorOf(stickd).json("show peers")).redis.id).toBe(id);
  const kept = await readJson(join(stickd.dataDir, "identity.json"));
  expect(kept).toMatchObject({ id, joinedAt });
  expect(kept.offsetMs).toBeGreaterThanOrEqual(offsetMs);
});

test.concurrent.for(FOLDERS)(
  "in a century, %s has its tables without expire",
  async (folder, { scope }) => {
    const stickd = await Stickd.create(scope, { env: await clockAfter(folder, CENTURY_MS) });
    await open(scope, stickd, folder);
    const dataOf = async (table: string) => {
      const { entries } = await operatorOf(stickd).json(`show table ${table}`);
      return Object.fromEntries(entries.map(({ key, data }: Entry) => [key, data]));
    };
    expect(await dataOf("lasting_bans")).toMatchObject({
      "192.0.2.1": { gpt0: 1 },
      "192.0.2.4": { gpt0: 4 },
      "192.0.2.5": { gpt0: 5 },
    });
    expect(await dataOf("lasting_users.clust")).toEqual({
      alice: { gpt0: 7, http_req_cnt: 71, http_req_rate: 0 },
      carol: { gpt0: 9, http_req_cnt: 103, http_req_rate: 0 },
    });
    const lines = Object.keys(linesOf((await operatorOf(stickd).run("export")).stdout));
    expect(lines).toContain("sum /lasting_quota new");
    expect(lines.filter((id) => /^(entry|sum) \/timed_/.test(id))).toEqual([]);
  },
);

test.concurrent("the export is imported whole, and reaches a node", async ({ scope }) => {
  const folder = "with-redis";
  const stickd = { env: await clockAfter(folder, OUTAGE_MS) };
  const fleet = await createFleet(scope, { ...CONFIG, nodes: 1, stickd });
  await fleet.stickd.start();
  const result = await operatorOf(fleet.stickd).json("import", pathOf(folder, "export.jsonl"));
  expect(result).toMatchObject({ imported: 16, expired: 0, stored: true });
  await expectWhole(fleet.stickd, folder);
  await fleet.nodes[0].start();
  await reads(scope, fleet.nodes[0], { ...SETTLED, "users.local alice http_req_cnt": 11 });
});
