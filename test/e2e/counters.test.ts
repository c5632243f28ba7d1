// The cluster table is the sum of the local tables, whatever happens to the nodes' processes.
import { expect } from "vitest";
import { startFleet, test, VERSIONS, type Scope } from "../support/index.js";

const KEY = "127.0.0.1";
const COUNTS = VERSIONS.map((_, index) => 10 * (index + 1));
const SUM = COUNTS.reduce((a, b) => a + b);

/** A node of each version, which have taken 10, 20, 30 … requests. */
async function countedFleet(scope: Scope) {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    tables: `
      table hits.local type ip size 1k expire 10m store http_req_cnt
      table hits.clust type ip size 3k expire 10m store http_req_cnt`,
    rules: "http-request track-sc0 src table fleet/hits.local",
  });
  const counts = async () => ({
    local: await fleet.values("fleet/hits.local", KEY, "http_req_cnt"),
    cluster: await fleet.values("fleet/hits.clust", KEY, "http_req_cnt"),
  });
  await fleet.each((node, index) => node.send(COUNTS[index]));
  const readsSum = () => scope.waitFor(counts, { local: COUNTS, cluster: fleet.all(SUM) });
  await readsSum();

  /** Tables that only kept their old content would pass `readsSum`: this needs live sums. */
  const stillCounts = async () => {
    await fleet.each((node) => node.request());
    await scope.waitFor(counts, {
      local: COUNTS.map((count) => count + 1),
      cluster: fleet.all(SUM + COUNTS.length),
    });
  };
  /** A bystander sees neither a dip nor a double count while the action runs. */
  const steadyOn = (bystander: number, action: Promise<unknown>) =>
    scope.holds(
      () => fleet.nodes[bystander].value("fleet/hits.clust", KEY, "http_req_cnt"),
      SUM,
      action,
    );
  await fleet.inSync();
  return { fleet, readsSum, stillCounts, steadyOn };
}

test.concurrent("sums stand through repeated reloads of each node", async ({ scope }) => {
  const { fleet, readsSum, stillCounts, steadyOn } = await countedFleet(scope);
  for (const index of [...VERSIONS.keys(), ...VERSIONS.keys()]) {
    const reloaded = async () => {
      await fleet.nodes[index].reload();
      await fleet.connected();
      await fleet.inSync();
      await readsSum();
    };
    await steadyOn((index + 1) % VERSIONS.length, reloaded());
  }
  await stillCounts();
});

test.concurrent("sums stand when all nodes reload at once", async ({ scope }) => {
  const { fleet, readsSum, stillCounts } = await countedFleet(scope);
  await fleet.each((node) => node.reload());
  await readsSum();

  // With no pause, a process is replaced before it has learned, and the node can lose its tables.
  for (let round = 0; round < 3; round++) await fleet.each((node) => node.reload());
  await readsSum();
  await fleet.inSync();
  await stillCounts();
});

test.concurrent("a killed node keeps its share and gets its own count back", async ({ scope }) => {
  const { fleet, readsSum, stillCounts, steadyOn } = await countedFleet(scope);
  for (const [index, node] of fleet.nodes.entries()) {
    await steadyOn((index + 1) % VERSIONS.length, node.restart().then(readsSum));
  }
  await fleet.inSync();
  await stillCounts();
});

test.concurrent("a restarted stickd comes back to the same sums", async ({ scope }) => {
  const { fleet, readsSum, stillCounts } = await countedFleet(scope);
  expect(await fleet.stickd.stop("SIGTERM")).toBe(0);
  await fleet.stickd.start();
  await fleet.connected();
  await readsSum();
  await stillCounts();
});
