// stickd.stats and its two recipes, on every version of HAProxy.
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { seedHistory } from "../history/seed.js";
import { Haproxy, HOST, startFleet, test, VERSIONS, type Fleet } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { Reader, recipe } from "./reader.js";
import { peerLines, startSidecar } from "./sites.js";

const DAY_MS = 86_400_000;
const CHECK = ["check", "-f", "haproxy.cfg"];

/** Answers with the value of the key in the query. */
const PROBE = `http-request return status 200 content-type text/plain lf-string %[query,table_gpt0(fleet/stickd.stats)] if { path /stats }`;

const withProbe = (file: string) => file.replace("frontend web\n", `$&    ${PROBE}\n`);

const readStat = async (node: Haproxy, key: string) =>
  Number((await node.request({ path: `/stats?${key}` })).body);

/** So that stickd dials after a restart, since the nodes would wait 5 s. */
const dialling = ({ nodes }: Fleet) =>
  nodes.flatMap(({ name, ports }) => ["--peer", `${name}=${HOST}:${ports.peer}`]);

test.concurrent("a limit that follows the traffic", async ({ scope }) => {
  const { file } = recipe("A limit that follows the traffic");
  const reader = await Reader.create(scope, withProbe(file), { nodes: VERSIONS });
  const { fleet } = reader;
  const { stickd, nodes } = fleet;
  const usual = [...Array<number>(180).fill(10), ...Array<number>(19).fill(60), 5000];
  // The hour may turn during the test.
  const yesterdayMs = Date.now() - DAY_MS;
  await seedHistory(
    stickd.dataDir,
    { fromMs: yesterdayMs, toMs: yesterdayMs + 600_000 },
    {
      table: { name: "/rate", keyType: "ip", keySize: 4 },
      field: "http_req_rate",
      periodMs: 10_000,
      peaks: () => usual,
    },
  );
  await Promise.all([fleet.start(), reader.command(CHECK)]);
  const stat = (key: string) =>
    fleet.each((node) => readStat(node, `rate.clust/http_req_rate/${key}`));
  await scope.waitFor(() => stat("max/yesterday"), fleet.all(5000));
  expect(await stat("keys/yesterday")).toEqual(fleet.all(200));
  expect(await stat("p50/1d")).toEqual(fleet.all(10));
  expect(await stat("p99/lastweek")).toEqual(fleet.all(0));
  for (const p99 of await stat("p99/yesterday")) expect(Math.abs(p99 - 60)).toBeLessThanOrEqual(3);

  /** What a client is told once each node has counted so many of its requests. */
  const statuses = async (from: string, perNode: number, isSummed = true) => {
    await fleet.each((node) => node.set("fleet/rate.local", from, { http_req_rate: perNode }));
    const sums = () => fleet.values("fleet/rate.clust", from, "http_req_rate");
    if (isSummed) await scope.waitFor(sums, fleet.all(perNode * nodes.length));
    return fleet.each(async (node) => (await node.request({ from })).status);
  };
  expect(await statuses("127.0.0.2", 40)).toEqual(fleet.all(200));
  expect(await statuses("127.0.0.3", 50)).toEqual(fleet.all(429));

  await stickd.stop();
  expect(await statuses("127.0.0.4", 160, false)).toEqual(fleet.all(200));
  expect(await statuses("127.0.0.5", 200, false)).toEqual(fleet.all(429));

  await stickd.start(["--no-history", ...dialling(fleet)]);
  await scope.waitFor(() => stat("p99/yesterday"), fleet.all(0));
  expect(await statuses("127.0.0.6", 20)).toEqual(fleet.all(200));
  expect(await statuses("127.0.0.7", 30)).toEqual(fleet.all(429));
});

test.concurrent("clients per server", async ({ scope }) => {
  const { text, file } = recipe("Clients per server");
  const own = withProbe(file.replaceAll("ge 100", "ge 2"));
  const reader = await Reader.start(scope, own, VERSIONS);
  const { fleet } = reader;
  const checked = reader.command(CHECK);
  const counted = (...counts: number[]) =>
    scope.waitFor(
      () =>
        fleet.each((node) =>
          Promise.all([1, 2].map((n) => readStat(node, `sticky/server/app${n}`))),
        ),
      fleet.all(counts),
    );
  const answer = async (node: Haproxy, client: number) => {
    const { status, body } = await node.request({ from: `127.0.0.${client}` });
    return status === 200 ? body : status;
  };
  const answers = (client: number) => fleet.each((node) => answer(node, client));

  for (const [at, node] of fleet.nodes.entries()) {
    expect(await answer(node, at + 1)).toBe(at < 2 ? "app1" : "app2");
    await counted(Math.min(at + 1, 2), Math.max(at - 1, 0));
  }
  expect(await answers(5)).toEqual(fleet.all(503));
  expect([await answers(1), await answers(4)]).toEqual([fleet.all("app1"), fleet.all("app2")]);

  await reader.run(text);
  await counted(1, 2);
  // A server that is down has no room, or the client would be balanced to the full one.
  await fleet.each((node) => node.command("set server app/app1 state maint"));
  expect(await answers(5)).toEqual(fleet.all(503));
  await fleet.each((node) => node.command("set server app/app1 state ready"));
  await scope.waitFor(() => answer(fleet.nodes[0], 5), "app1");
  await counted(2, 2);
  // Its cleared entry may linger, with zeros.
  expect(await answers(1)).toEqual(fleet.all(503));
  await checked;
});

test.concurrent("a place comes free when an assignment expires", async ({ scope }) => {
  const { file } = recipe("Clients per server");
  const own = withProbe(file.replaceAll("ge 100", "ge 1").replace("expire 30m", "expire 5s"));
  const { fleet } = await Reader.start(scope, own, VERSIONS);
  const [first, , , last] = fleet.nodes;
  const counts = (server: string) =>
    fleet.each((node) => readStat(node, `sticky/server/${server}`));
  const keepBusy = (...clients: number[]) =>
    Promise.all(clients.map((client) => first.request({ from: `127.0.0.${client}` })));
  await scope.waitFor(() => keepBusy(1).then(() => counts("app1")), fleet.all(1));
  await scope.waitFor(() => keepBusy(1, 2).then(() => counts("app2")), fleet.all(1));
  const newcomer = () => last.request({ from: "127.0.0.3" });
  expect((await newcomer()).status).toBe(503);
  await scope.waitFor(() => keepBusy(1).then(() => counts("app2")), fleet.all(0));
  expect((await newcomer()).body).toBe("app2");
});

test.concurrent(
  "a backend's table without expire is put right after a crash",
  async ({ scope }) => {
    const fleet = await startFleet(scope, {
      nodes: VERSIONS,
      tables: "table sticky type ip size 1k expire 1h store server_id,server_key",
      rules:
        "http-request return status 200 content-type text/plain lf-string %[query,table_gpt0(stickd.stats)]",
      sections: "backend stickd.stats\n  stick-table type string size 1k store gpt0 peers fleet",
    });
    const { stickd } = fleet;
    const counts = (server: string) =>
      fleet.each((node) => readStat(node, `sticky/server/${server}`));
    await scope.waitFor(async () => {
      await operatorOf(stickd).say(
        `set table sticky key ${HOST} data.server_id 1 data.server_key a`,
      );
      return counts("a");
    }, fleet.all(1));
    await fleet.inSync();
    await stickd.kill();
    expect(await counts("a")).toEqual(fleet.all(1));
    await fleet.each(async (node) => {
      await node.set("stickd.stats", "sticky/server/a", { gpt0: 5 });
      await node.set("stickd.stats", "sticky/server/gone", { gpt0: 5 });
    });
    await stickd.start(["--no-history", ...dialling(fleet)]);
    await scope.waitFor(
      () => Promise.all([counts("a"), counts("gone")]),
      [fleet.all(1), fleet.all(0)],
    );
    await fleet.inSync();
    await fleet.each((node, at) => (at % 2 === 0 ? node.restart() : node.reload()));
    await scope.waitFor(() => counts("a"), fleet.all(1));
  },
);

test.concurrent("a server's count covers all sites", async ({ scope }) => {
  const args = ["--redis", (await RedisServer.start(scope)).url];
  const sidecars = await Promise.all(
    ["s1", "s2"].map((name) => startSidecar(scope, { name, args })),
  );
  const nodes = await Promise.all(
    sidecars.map(async (sidecar, at) => {
      const node = await Haproxy.create(scope, `lb${at + 1}`);
      await node.start({
        peers: peerLines(sidecar),
        tables: `table t.local type ip size 1k expire 1h store server_id,server_key
          table t.clust type ip size 2k expire 1h store server_id,server_key
          table stickd.stats type string size 1k expire 1h store gpt0`,
        rules: `${PROBE}\nuse_backend app`,
        sections: `backend app\nstick on src table fleet/t.local\nserver a ${HOST}:${sidecar.ports.http}`,
      });
      await node.request({ path: "/readyz", from: `127.0.0.${at + 1}` });
      return node;
    }),
  );
  const counts = () => Promise.all(nodes.map((node) => readStat(node, "t.clust/server/a")));
  await scope.waitFor(counts, [2, 2]);
  await operatorOf(sidecars[0]).say("clear table t.clust key 127.0.0.2");
  await scope.waitFor(counts, [1, 1]);
});
