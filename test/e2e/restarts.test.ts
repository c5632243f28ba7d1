// HAProxy and stickd are killed, and their tables come back from the data folder.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { killAll, stored } from "../support/crash.js";
import { Haproxy, HOST, startFleet, test, trio, VERSIONS } from "../support/index.js";
import type { Fleet, Scope, Version } from "../support/index.js";

const pair = (store: string) => `
  table hits.local type ip size 1k expire 10m store ${store}
  table hits.clust type ip size 3k expire 10m store ${store}`;
const BANS = "table bans type ip size 1k expire 10m store gpt0";
const TRACK = "http-request track-sc0 src table fleet/hits.local";
const BANNED = "127.0.0.9";

const counts = (fleet: Fleet, table: string, key = HOST) =>
  fleet.values(`fleet/${table}`, key, "http_req_cnt");

test.concurrent.for(VERSIONS)("HAProxy %s alone is restarted", async (version, { scope }) => {
  const fleet = await startFleet(scope, {
    nodes: [version],
    tables: `${pair("http_req_cnt")}\n${BANS}`,
    rules: TRACK,
  });
  const [node] = fleet.nodes;
  const state = async () => [
    ...(await counts(fleet, "hits.local")),
    ...(await counts(fleet, "hits.clust")),
    await node.value("fleet/bans", BANNED, "gpt0"),
  ];
  await node.send(7);
  await node.set("fleet/bans", BANNED, { gpt0: 3 });
  await scope.waitFor(state, [7, 7, 3]);
  await stored(scope, fleet);

  await node.restart();
  await scope.waitFor(state, [7, 7, 3]);
  await node.send(2);
  await scope.waitFor(state, [9, 9, 3]);

  await node.kill();
  await fleet.stickd.restart();
  await node.start();
  await scope.waitFor(state, [9, 9, 3]);
});

const CLIENTS = ["a", "b", "c", "d", "e"];

async function serversFor(node: Haproxy, clients: string[]) {
  const chosen: Record<string, unknown> = {};
  for (const client of clients) {
    const { headers } = await node.request({ path: "/app", headers: { "x-client": client } });
    chosen[client] = headers["x-server"];
  }
  return chosen;
}

/** Three nodes with counts of 10, 20 and 30, a ban in each kind of table, and sticky clients. */
async function busyFleet(scope: Scope, nodes: Version[]) {
  const origin = await Haproxy.create(scope, "origin");
  await origin.start({ tables: "table unused type ip size 1" });
  const fleet = await startFleet(scope, {
    nodes,
    tables: `${pair("gpt0,http_req_cnt")}\n${BANS}
      table sticky type string size 1k expire 10m store server_id,server_key`,
    rules: `${TRACK} unless { path /app }
      http-request sc-set-gpt0(0) 1 if { path /ban }
      http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
      http-request deny if { src,table_gpt0(fleet/hits.clust) gt 0 }
      use_backend app if { path /app }`,
    sections: `backend app
      balance roundrobin
      stick on req.hdr(x-client) table fleet/sticky
      http-response set-header x-server %s
      ${CLIENTS.map((name) => `server app-${name} ${HOST}:${origin.ports.http}`).join("\n")}`,
  });
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  await fleet.nodes[0].set("fleet/bans", BANNED, { gpt0: 1 });
  await fleet.nodes[1].request({ path: "/ban", from: "127.0.0.8" });
  const servers = await serversFor(fleet.nodes[2], CLIENTS);
  expect(new Set(Object.values(servers)).size).toBe(CLIENTS.length);

  async function expectAll(local: number[]) {
    const sum = local.reduce((a, b) => a + b);
    await scope.waitFor(() => counts(fleet, "hits.local"), local);
    await scope.waitFor(() => counts(fleet, "hits.clust"), [sum, sum, sum]);
    for (const node of fleet.nodes) {
      for (const from of [BANNED, "127.0.0.8"]) {
        await scope.waitFor(async () => (await node.request({ from })).status, 403);
      }
      await scope.waitFor(async () => (await node.table("fleet/sticky")).length, CLIENTS.length);
      // Backwards, which round robin would not reproduce by itself.
      expect(await serversFor(node, CLIENTS.toReversed())).toEqual(servers);
    }
  }
  await expectAll([10, 20, 30]);
  return { fleet, expectAll };
}

test.concurrent("everything is killed, and stickd is back first", async ({ scope }) => {
  const { fleet, expectAll } = await busyFleet(scope, trio("3.0"));
  await killAll(scope, fleet);
  await fleet.start();
  await expectAll([10, 20, 30]);
  await fleet.each((node) => node.send(1));
  await expectAll([11, 21, 31]);
});

test.concurrent("everything is killed, and the nodes come back one by one", async ({ scope }) => {
  const { fleet, expectAll } = await busyFleet(scope, trio("3.2"));
  await killAll(scope, fleet);
  const [first, ...others] = fleet.nodes;
  await first.start();
  await fleet.stickd.start();
  // The parts of the nodes that are still down count.
  await scope.waitFor(() => first.value("fleet/hits.clust", HOST, "http_req_cnt"), 60);
  // A second crash of stickd alone, during which the node counts on.
  await fleet.stickd.kill();
  await first.send(4);
  await fleet.stickd.start();
  await scope.waitFor(() => first.value("fleet/hits.clust", HOST, "http_req_cnt"), 64);
  for (const node of others) await node.start();
  await expectAll([14, 20, 30]);
});

test.concurrent.for([
  ["while they still wait for a lesson", false],
  ["after they gave up on a lesson", true],
] as const)(
  "everything is killed, the nodes count, and stickd is back %s",
  async ([, isLate], { scope }) => {
    const { fleet, expectAll } = await busyFleet(scope, trio("3.4"));
    await killAll(scope, fleet);
    await fleet.each((node) => node.start());
    // Less than was stored, more than was stored, and nothing: each adds to what was stored.
    await fleet.each((node, index) => node.send([3, 25, 0][index]));
    await fleet.each((node) => node.send(2, { from: "127.0.0.2" }));
    // A request must not pass for the lifting of its client's ban.
    await fleet.each((node) => node.request({ from: "127.0.0.8" }));
    if (isLate) await fleet.inSync();
    await fleet.stickd.start();
    await expectAll([13, 45, 30]);
    await scope.waitFor(() => counts(fleet, "hits.clust", "127.0.0.2"), [6, 6, 6]);
    await fleet.each((node) => node.send(1));
    await expectAll([14, 46, 31]);
  },
);

test.concurrent("time spent down counts against lifetimes and rates", async ({ scope }) => {
  const periodMs = 4000;
  const fleet = await startFleet(scope, {
    nodes: 1,
    tables: `${pair(`http_req_rate(${periodMs})`)}\n${BANS}
      table brief type ip size 1k expire 3s store gpt0`,
  });
  const [node] = fleet.nodes;
  const timed = async <T>(action: () => Promise<T>) => {
    const fromMs = performance.now();
    return { fromMs, result: await action(), toMs: performance.now() };
  };
  const set = await timed(async () => {
    await node.set("fleet/hits.local", HOST, { http_req_rate: 1000 });
    await node.set("fleet/brief", BANNED, { gpt0: 1 });
    await node.set("fleet/bans", BANNED, { gpt0: 1 });
  });
  await stored(scope, fleet);
  const storedMs = performance.now();
  await killAll(scope, fleet);
  // The outage itself: a rate is level for one period, and falls to 0 over the next.
  await sleep(set.toMs + 1.1 * periodMs - performance.now());
  await fleet.start();

  // stickd dates an update when it reads it, some time between the `set` and the acknowledgement.
  const SLACK_MS = 500;
  async function expectAged(table: string, key: string, field: string, at: (ms: number) => number) {
    await scope.waitFor(() => node.entry(table, key));
    const { fromMs, result, toMs } = await timed(() => node.entry(table, key));
    const value = field === "expireMs" ? result?.expireMs : result?.data[field];
    expect(value).toBeLessThanOrEqual(at(fromMs - storedMs - SLACK_MS));
    expect(value).toBeGreaterThanOrEqual(at(toMs - set.fromMs + SLACK_MS));
  }
  const rateAt = (ms: number) => 1000 * Math.max(0, 2 - ms / periodMs);
  await expectAged("fleet/hits.local", HOST, "http_req_rate", rateAt);
  await expectAged("fleet/hits.clust", HOST, "http_req_rate", rateAt);
  await expectAged("fleet/bans", BANNED, "expireMs", (ms) => 600_000 - ms);
  await fleet.inSync();
  expect(await node.table("fleet/brief")).toEqual([]);
});

test.concurrent("a store list changes between restarts", async ({ scope }) => {
  const tables = (store: string) =>
    `${pair(store)}\ntable plain type ip size 1k expire 10m store ${store}`;
  const fleet = await startFleet(scope, { nodes: 2, tables: tables("gpc0,http_req_cnt") });
  const data = (table: string) =>
    fleet.each(async (node) => (await node.entry(`fleet/${table}`, HOST))?.data);
  async function expectData(at: (scale: number) => object) {
    await scope.waitFor<unknown>(() => data("hits.local"), [at(1), at(2)]);
    await scope.waitFor<unknown>(() => data("hits.clust"), [at(3), at(3)]);
    await scope.waitFor<unknown>(() => data("plain"), [at(1), at(1)]);
  }
  async function restartWith(store: string) {
    await killAll(scope, fleet);
    await fleet.stickd.start();
    await fleet.each((node) => node.start({ tables: tables(store) }));
  }
  async function setAll(at: (scale: number) => Record<string, number>) {
    await fleet.each((node, index) => node.set("fleet/hits.local", HOST, at(index + 1)));
    await fleet.nodes[0].set("fleet/plain", HOST, at(1));
  }
  await setAll((n) => ({ gpc0: n, http_req_cnt: 10 * n }));
  await expectData((n) => ({ gpc0: n, http_req_cnt: 10 * n }));

  await restartWith("conn_cnt,http_req_cnt,bytes_in_cnt");
  await expectData((n) => ({ conn_cnt: 0, http_req_cnt: 10 * n, bytes_in_cnt: 0 }));
  await setAll((n) => ({ conn_cnt: 5 * n, bytes_in_cnt: n * 2 ** 40 }));
  await expectData((n) => ({ conn_cnt: 5 * n, http_req_cnt: 10 * n, bytes_in_cnt: n * 2 ** 40 }));

  await restartWith("http_req_cnt,bytes_in_cnt");
  await expectData((n) => ({ http_req_cnt: 10 * n, bytes_in_cnt: n * 2 ** 40 }));
});
