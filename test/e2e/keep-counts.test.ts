// With keep-counts, what a node evicts or leaves behind stays in the sum for as long as it would have.
import { rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { createFleet, startFleet, test, VERSIONS, type Stickd } from "../support/index.js";
import { Fleet } from "../support/fleet.js";
import { clientsOf, configOf, pair, QUOTA, quotaRule, read } from "./clients.js";
import { sharedFleet, times, visit } from "./clients.js";

const COUNTED = "expire 1d store gpc0,http_req_cnt";
const DAILY = "expire 2d store http_req_rate(1d)";
const NODES = VERSIONS.length;

const peersIn = ({ logs }: Stickd, code: string) =>
  logs
    .filter((line) => line.code === code)
    .map(({ peer }) => peer)
    .sort();

const shared = sharedFleet((scope) =>
  startFleet(scope, {
    nodes: VERSIONS,
    stickd: { args: ["--keep-counts"] },
    ...configOf(
      pair("quota", 100, DAILY) +
        pair("t", 100, COUNTED) +
        pair("brief", 100, "expire 8s store http_req_cnt") +
        pair("rate", 100, "expire 1h store http_req_cnt,http_req_rate(5s)"),
      quotaRule("quota", "http_req_rate"),
    ),
  }),
);

test.concurrent(
  "a table's own setting keeps counts through a crash and an export",
  async ({ scope }) => {
    const dir = await scope.tempDir();
    const [settings, backup] = [join(dir, "stickd.yaml"), join(dir, "backup.jsonl")];
    await writeFile(settings, "tables:\n  - name: kept.local\n    keep-counts: true\n");
    const fleet = await startFleet(scope, {
      nodes: VERSIONS,
      stickd: { args: ["--config", settings] },
      ...configOf(pair("kept", 100, COUNTED) + pair("plain", 100, COUNTED)),
    });
    const { stickd } = fleet;
    const clients = clientsOf(scope, fleet);
    const sumIs = (stem: string, perNode: number) =>
      clients.stay(`${stem}.clust`, ["k"], "http_req_cnt", perNode * NODES);
    const count = (stem: string, requests: number) =>
      fleet.each((node) => visit(node, `${stem}.local`, times(requests, "k")));
    await clients.settled();
    for (const stem of ["kept", "plain"]) {
      await count(stem, 10);
      await sumIs(stem, 10);
      await fleet.each((node) => clients.evict(node, `${stem}.local`, ["k"], 300));
      await count(stem, 3);
    }
    await Promise.all([sumIs("kept", 13), sumIs("plain", 3)]);

    await clients.killAll();
    await fleet.start();
    await clients.settled();
    await count("kept", 1);
    await sumIs("kept", 14);

    await writeFile(backup, (await operatorOf(stickd).run("export")).stdout);
    await clients.killAll();
    await rm(stickd.dataDir, { recursive: true });
    await stickd.start();
    // The second import must count nothing twice.
    for (let round = 0; round < 2; round++) await operatorOf(stickd).json("import", backup);
    await fleet.each((node) => node.start());
    await fleet.connected();
    await clients.settled();
    await count("kept", 1);
    await sumIs("kept", 15);

    // What they last held goes. What they had evicted is no longer known to be theirs, and a
    // full table of 3.0 may have evicted the key again during a restore.
    const [stays, ...leave] = fleet.nodes;
    let left = 15 * NODES;
    for (const node of leave) {
      const [held] = await read(node, "kept.local", ["k"], "http_req_cnt");
      expect(held).toBeOneOf([1, 2, 5]);
      left -= held;
      await node.kill();
      await scope.waitFor(() => clients.order(`forget peer ${node.name}`));
    }
    await scope.waitFor(() => read(stays, "kept.clust", ["k"], "http_req_cnt"), [left]);
  },
);

test.concurrent(
  "a quota stays used up when its pods are replaced and forgotten",
  async ({ scope }) => {
    const all = await createFleet(scope, {
      nodes: [...VERSIONS, ...VERSIONS],
      stickd: { args: ["--keep-counts", "--forget-after", "1s"] },
      ...configOf(
        pair("quota", 100, DAILY) + pair("t", 100, COUNTED),
        quotaRule("quota", "http_req_rate"),
      ),
    });
    const { stickd } = all;
    const [old, fresh] = [all.nodes.slice(0, NODES), all.nodes.slice(NODES)].map(
      (nodes) => new Fleet(scope, nodes, [stickd]),
    );
    const clients = clientsOf(scope, fresh);
    await old.start();
    await old.each((node) => visit(node, "quota.local", times(QUOTA / NODES, "k")));
    await old.each((node) => visit(node, "t.local", times(5, "k"), "&gpc0=1"));
    await clientsOf(scope, old).settled();
    await old.each((node) => node.kill());
    await fresh.each((node) => node.start());
    await scope.waitFor(() => peersIn(stickd, "NODE_FORGOTTEN").length, NODES);

    const isUsedUp = async () => {
      await clients.stay("quota.clust", ["k"], "http_req_rate", QUOTA);
      expect(await fresh.each((node) => visit(node, "quota.local", ["k"]))).toEqual(fresh.all(0));
      await clients.reach("t.clust", ["k"], "http_req_cnt", 5 * NODES);
      await clients.reach("t.clust", ["k"], "gpc0", 0);
    };
    await isUsedUp();
    await clients.killAll();
    await fresh.start();
    await isUsedUp();
    expect(peersIn(stickd, "COUNTS_FORGOTTEN")).toEqual([]);

    await clients.order("clear table quota.clust key k");
    await clients.stay("quota.clust", ["k"], "http_req_rate", 0);
  },
);

test.concurrent.for(["with", "without"])(
  "a forgotten node that returns %s its tables is counted once",
  async (tables, { scope }) => {
    const fleet = await startFleet(scope, {
      nodes: VERSIONS,
      link: {},
      stickd: { args: ["--keep-counts", "--forget-after", "1s"] },
      ...configOf(pair("t", 100, COUNTED)),
    });
    const clients = clientsOf(scope, fleet);
    await clients.settled();
    await fleet.each((node) =>
      visit(node, "t.local", [...times(10, "busy"), ...times(10, "idle")]),
    );
    await clients.settled();
    await fleet.each((node) => (tables === "with" ? node.link.cut() : node.kill()));
    await scope.waitFor(() => peersIn(fleet.stickd, "NODE_FORGOTTEN").length, NODES);

    if (tables === "with") {
      await fleet.each((node) => visit(node, "t.local", times(3, "busy")));
      await fleet.each((node) => node.link.heal());
    } else {
      await fleet.each((node) => node.start());
      await clients.settled();
      await fleet.each((node) => visit(node, "t.local", times(3, "busy")));
    }
    await clients.settled();
    await clients.stay("t.clust", ["busy"], "http_req_cnt", 13 * NODES);
    await clients.stay("t.clust", ["idle"], "http_req_cnt", 10 * NODES);
  },
);

test("a forgotten node that restarts under traffic adds every count", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    stickd: { args: ["--keep-counts", "--forget-after", "1s"] },
    ...configOf(pair("t", 100_000, COUNTED)),
  });
  const clients = clientsOf(scope, fleet);
  const keys = Array.from({ length: 1500 }, (_, at) => `k${at}`);
  await clients.settled();
  await visit(fleet.nodes[0], "t.local", keys);
  await clients.settled();
  await fleet.each((node) => node.kill());
  await scope.waitFor(() => peersIn(fleet.stickd, "NODE_FORGOTTEN").length, NODES);
  await fleet.each((node) => node.start());
  // One by one, so that the traffic goes on while the nodes are read for the second time.
  await fleet.each(async (node) => {
    for (const key of keys) await visit(node, "t.local", [key]);
  });
  await clients.settled();
  await clients.stay("t.clust", keys, "http_req_cnt", 1 + NODES);
});

test.concurrent("a kept count ends when its entry would have", async ({ scope }) => {
  const { fleet, clients } = await shared(scope);
  const startMs = performance.now();
  await fleet.each((node) => visit(node, "brief.local", times(300, "k")));
  await clients.reach("brief.clust", ["k"], "http_req_cnt", 300 * NODES);
  await fleet.each((node) => clients.evict(node, "brief.local", ["k"], 300));

  // The client goes on, so the nodes' new entries never end.
  let since = 0;
  const sums = async () => {
    for (const node of fleet.nodes) since += await visit(node, "brief.local", ["k"]);
    return (await clients.readAll("brief.clust", ["k"], "http_req_cnt")).flat();
  };
  await scope.waitFor(sums, (all) => all.every((sum) => sum > 300 * NODES));
  await scope.waitFor(sums, (all) => all.every((sum) => sum <= since));
  expect(performance.now() - startMs).toBeGreaterThan(7900);
  await clients.reach("brief.clust", ["k"], "http_req_cnt", since);
});

test.concurrent("a kept rate decays, and its count stays", async ({ scope }) => {
  const { fleet, clients } = await shared(scope);
  const rates = async () => (await clients.readAll("rate.clust", ["k"], "http_req_rate")).flat();
  await fleet.each((node) => visit(node, "rate.local", times(50, "k")));
  await clients.reach("rate.clust", ["k"], "http_req_cnt", 50 * NODES);
  await fleet.each((node) => clients.evict(node, "rate.local", ["k"], 300));
  await fleet.each((node) => visit(node, "rate.local", ["k"]));
  await clients.reach("rate.clust", ["k"], "http_req_cnt", 51 * NODES);
  expect(Math.min(...(await rates()))).toBeGreaterThan(NODES);

  await scope.waitFor(rates, (all) => all.every((rate) => rate < 40 * NODES));
  await clients.reach("rate.clust", ["k"], "http_req_cnt", 51 * NODES);
});

test.concurrent(
  "floods between a client's requests refund none of its quota",
  async ({ scope }) => {
    const { fleet, clients } = await shared(scope);
    const keys = clients.ownKeys("client");
    const admitted = await fleet.each(async (node, index) => {
      const key = keys[index];
      const used = async () => (await read(node, "quota.clust", [key], "http_req_rate"))[0];
      let served = 0;
      for (let round = 0; round < 4; round++) {
        // The sum takes a round trip, so the requests that reach the quota wait for it.
        const within = Math.min(90, QUOTA - (await used()));
        served += await visit(node, "quota.local", times(within, key));
        await scope.waitFor(used, served);
        for (let left = 90 - within; left > 0; left--)
          served += await visit(node, "quota.local", [key]);
        await clients.evict(node, "quota.local", [key]);
      }
      return served;
    });
    expect(admitted).toEqual(fleet.all(QUOTA));
  },
);

test.concurrent(
  "evictions add up, a gpc follows the node, and a clear removes all",
  async ({ scope }) => {
    const { fleet, clients } = await shared(scope);
    let served = 0;
    for (const requests of [9, 5, 2]) {
      await fleet.each((node) => clients.evict(node, "t.local", ["k"], 300));
      await fleet.each((node) => visit(node, "t.local", times(requests, "k"), "&gpc0=1"));
      served += requests * NODES;
      await clients.reach("t.clust", ["k"], "http_req_cnt", served);
      await clients.reach("t.clust", ["k"], "gpc0", requests * NODES);
    }
    await fleet.each((node) => node.set("fleet/t.local", "k", { gpc0: 0 }));
    await clients.reach("t.clust", ["k"], "gpc0", 0);
    await clients.stay("t.clust", ["k"], "http_req_cnt", served);

    await clients.order("clear table t.clust key k");
    await clients.reach("t.local", ["k"], "http_req_cnt", 0);
    await clients.reach("t.clust", ["k"], "http_req_cnt", 0);
    await fleet.each((node) => visit(node, "t.local", ["k"]));
    await clients.stay("t.clust", ["k"], "http_req_cnt", NODES);
  },
);

test.concurrent("without keep-counts, forgetting live counts is warned of", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: 2,
    stickd: { args: ["--forget-after", "1s"] },
    ...configOf(pair("t", 100, COUNTED)),
  });
  const [busy] = fleet.nodes;
  await visit(busy, "t.local", ["k"]);
  await clientsOf(scope, fleet).settled();
  await fleet.each((node) => node.kill());
  await scope.waitFor(() => peersIn(fleet.stickd, "NODE_FORGOTTEN").length, 2);
  const warnings = () => fleet.stickd.logs.filter(({ code }) => code === "COUNTS_FORGOTTEN");
  expect(await scope.waitFor(warnings, ({ length }) => length > 0)).toMatchObject([
    { level: "warn", peer: busy.name },
  ]);
});
