// The cluster table is the sum of the local tables, whatever happens to the nodes' processes.
import { expect } from "vitest";
import { startFleet, test, VERSIONS, type Scope } from "../support/index.js";

const KEY = "127.0.0.1";

/** Nodes of three versions that have taken 10, 20 and 30 requests. */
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
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  const reads60 = () => scope.waitFor(counts, { local: [10, 20, 30], cluster: [60, 60, 60] });
  await reads60();

  /** Tables that only kept their old content would pass `reads60`: this needs live sums. */
  const stillCounts = async () => {
    await fleet.each((node) => node.request());
    await scope.waitFor(counts, { local: [11, 21, 31], cluster: [63, 63, 63] });
  };
  /** A bystander sees neither a dip nor a double count while the action runs. */
  const steadyOn = (bystander: number, action: Promise<unknown>) =>
    scope.holds(
      () => fleet.nodes[bystander].value("fleet/hits.clust", KEY, "http_req_cnt"),
      60,
      action,
    );
  await fleet.inSync();
  return { fleet, reads60, stillCounts, steadyOn };
}

test.concurrent("sums stand through repeated reloads of each node", async ({ scope }) => {
  const { fleet, reads60, stillCounts, steadyOn } = await countedFleet(scope);
  for (const index of [0, 1, 2, 0, 1, 2]) {
    const reloaded = async () => {
      await fleet.nodes[index].reload();
      await fleet.connected();
      await fleet.inSync();
      await reads60();
    };
    await steadyOn((index + 1) % 3, reloaded());
  }
  await stillCounts();
});

test.concurrent("sums stand when all nodes reload at once", async ({ scope }) => {
  const { fleet, reads60, stillCounts } = await countedFleet(scope);
  await fleet.each((node) => node.reload());
  await reads60();

  // With no pause, a process is replaced before it has learned, and the node can lose its tables.
  for (let round = 0; round < 3; round++) await fleet.each((node) => node.reload());
  await reads60();
  await fleet.inSync();
  await stillCounts();
});

test.concurrent("a killed node keeps its share and gets its own count back", async ({ scope }) => {
  const { fleet, reads60, stillCounts, steadyOn } = await countedFleet(scope);
  for (const [index, node] of fleet.nodes.entries()) {
    await steadyOn((index + 1) % 3, node.restart().then(reads60));
  }
  await fleet.inSync();
  await stillCounts();
});

test.concurrent("a restarted stickd comes back to the same sums", async ({ scope }) => {
  const { fleet, reads60, stillCounts } = await countedFleet(scope);
  expect(await fleet.stickd.stop("SIGTERM")).toBe(0);
  await fleet.stickd.start();
  await fleet.connected();
  await reads60();
  await stillCounts();
});
