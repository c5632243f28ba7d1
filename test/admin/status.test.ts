// `status` of a real fleet through each door, and of simulated ones for each mistake.
import { expect } from "vitest";
import { describeStatus } from "../../src/admin/status/status.js";
import { statusLines } from "../../src/admin/status/text.js";
import type { EngineOptions } from "../../src/sync/index.js";
import type { TableConfig } from "../simulation/stick-table.js";
import { boot } from "../storage/boot.js";
import { diskError, MemoryDisk } from "../storage/memory-disk.js";
import { createFleet, test } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { ScriptedPeer } from "../support/scripted-peer.js";
import { pair, table } from "../sync/fleet.js";
import { client, tokenFile } from "./api/client.js";
import { operatorOf } from "./operator.js";

const STORE = "type ip size 1k expire 1m store http_req_rate(10s)";
const tablesWith = (cluster: string) => `table rate.local ${STORE}\ntable ${cluster} ${STORE}`;

test("a fleet is led from nothing to well, and then falls apart", async ({ scope }) => {
  const redis = await RedisServer.start(scope);
  const args = ["--redis", redis.url, "--api-read-token-file", await tokenFile(scope)];
  const fleet = await createFleet(scope, {
    nodes: 1,
    stickd: { args: [...args, "--peer", "lb*", "--peer", "stickd2"] },
    tables: tablesWith("rate.clsut"),
  });
  const { stickd, nodes } = fleet;
  const { run, say } = operatorOf(stickd);
  const status = async () => (await client(stickd.ports.http)("GET", "/v1/status")).body;
  const shows = (...codes: string[]) =>
    scope.waitFor(
      async () => (await status()).problems.map(({ code }: { code: string }) => code),
      codes,
    );

  const absent = await run("status", "--json");
  expect([absent.exit, JSON.parse(absent.stdout)]).toMatchObject([
    1,
    { ok: false, problems: [{ message: expect.stringContaining("no stickd is running") }] },
  ]);
  await stickd.start();
  await shows("NO_NODES");

  await nodes[0].start();
  await shows("NO_CLUSTER_TABLE");
  const text = `The fleet has 1 problem: 1 of 1 node in sync, 2 tables.
- rate.local has no cluster table, so no node gets its sums [NO_CLUSTER_TABLE]
  fix: rename rate.clsut to rate.clust, or pair them with --pair rate.local=rate.clsut
`;
  expect(await run("status")).toEqual({ exit: 1, stdout: text, stderr: "" });
  expect(await say("status")).toBe(`${text}\n`);

  await nodes[0].reload({ tables: tablesWith("rate.clust") });
  await shows();
  expect(await run("status")).toMatchObject({
    exit: 0,
    stdout: "The fleet is well: 1 of 1 node in sync, 2 tables.\n",
  });

  await Promise.all([nodes[0].kill(), redis.kill()]);
  await expect(
    ScriptedPeer.connect(scope, stickd.ports.peer, { name: "web1", tables: [] }),
  ).rejects.toThrow();
  await shows("REDIS_DOWN", "CALLER_REFUSED", "NODE_AWAY");
  expect(await say("status")).toMatch(
    /web1 at .*\n.*--peer\n- lb1 has been away.*\n.*forget peer lb1/,
  );
});

async function simulate(configs: TableConfig[][], options: Partial<EngineOptions> = {}) {
  const disk = new MemoryDisk();
  const booted = await boot(disk, undefined, options);
  const nodes = booted.addNodes(...configs);
  const network = {
    status: () => ({ peers: [], refusals: {} }),
    refusedCallers: () => [],
  };
  const status = () => describeStatus({ ...booted, network });
  return { ...booted, disk, nodes, status, codes: () => status().problems.map(({ code }) => code) };
}

const named = (...names: string[]) => names.map((name) => table(`/${name}`, "gpc0"));

test.for([
  [["rate.local", "rate_clust"], "rename rate_clust to rate.clust"],
  [["rate.local", "bans", "rate.global"], "rename rate.global to rate.clust"],
  [["rate.local", "rates.clust"], "rename rates.clust to rate.clust"],
  [["rate.loacl", "rate.clust"], "rename rate.loacl to rate.local"],
  [["rate.local", "bans"], "add the table rate.clust"],
  [["rate.clust"], "add the table rate.local"],
] as const)("%j is one problem: %s", async ([names, fix]) => {
  const { status } = await simulate([named(...names)]);
  expect(status().problems).toMatchObject([{ fix: expect.stringContaining(fix) }]);
});

test.for([
  [["rate.local", "rate.clsut"], "NO_CLUSTER_TABLE", "rename rate.clsut to rate.clust there"],
  [["rate.loacl", "rate.clust"], "NO_LOCAL_TABLE", "rename rate.loacl to rate.local there"],
] as const)("%j on some nodes is not hidden by the others", async ([names, code, fix]) => {
  const odd = named(...names);
  const { status } = await simulate([named("rate.local", "rate.clust"), odd, odd]);
  expect(status().problems).toEqual([
    { code, fix, message: expect.stringContaining(" on lb2, lb3") },
  ]);
});

test("other ways to pair are well, as is a node that only counts", async () => {
  const tables = named("a", "a.agg", "b.local", "b.others", "hits", "total");
  const pairs = [{ local: "hits", cluster: "total" }];
  const { status } = await simulate([tables, named("b.local")], { pairs });
  expect(status()).toMatchObject({ ok: true, problems: [] });
});

test("nodes with the same mismatch are one problem", async () => {
  const [usual, odd] = [pair("gpc0"), pair("gpc0", {}, { expireMs: 1000 })];
  const { status } = await simulate([usual, odd, odd]);
  expect(status().problems).toMatchObject([
    { code: "CLUSTER_EXPIRE_SHORT", message: expect.stringContaining("/t.clust on lb2, lb3: ") },
  ]);
});

test("a node is out of sync until its resync ends", async () => {
  const { world, wait, codes } = await simulate([pair("gpc0")]);
  world.addNode(pair("gpc0"), { delayMs: () => 100 });
  const seen = new Set<string>();
  for (let step = 0; step < 1000; step++, wait(10)) for (const code of codes()) seen.add(code);
  expect([[...seen], codes()]).toEqual([["NODE_OUT_OF_SYNC"], []]);
});

test("a table near its cap, and a disk that fails", async () => {
  const { nodes, disk, save, codes } = await simulate([named("bans")], { maxEntries: 10 });
  for (const key of "abcdefgh") nodes[0].set("/bans", key, { gpc0: 1 });
  await save();
  expect(codes()).toEqual([]);
  disk.before = () => Promise.reject(diskError("ENOSPC", "write"));
  nodes[0].set("/bans", "i", { gpc0: 1 });
  await save();
  expect(codes()).toEqual(["STORAGE_FAILED", "TABLE_FULL"]);
});

test("tables near their limit", async () => {
  const names = Array.from({ length: 1850 }, (_, at) => `t${at}`);
  expect((await simulate([named(...names)])).codes()).toEqual(["TABLE_LIMIT_REACHED"]);
});

test("memory near its limit", async () => {
  const { nodes, wait, codes } = await simulate([named("bans")], { maxMemoryBytes: 100_000 });
  for (let key = 0; key < 3000; key++) nodes[0].set("/bans", String(key), { gpc0: 1 });
  wait(1000);
  expect(codes()).toEqual(["MEMORY_FULL"]);
});

test("many of one kind are cut short, and strange names are escaped", async () => {
  const names = Array.from({ length: 25 }, (_, at) => `\x1b${at}.local`);
  const lines = statusLines((await simulate([named(...names)])).status());
  expect(lines[0]).toContain("25 problems");
  expect(lines.slice(41)).toEqual(["- and 5 more of these kinds"]);
  expect(lines.join("")).toMatch(/^[ -~]+$/);
});
