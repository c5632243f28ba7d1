// A summed rate decays as the nodes' own do, and the key ends with its last part.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { startFleet, test, VERSIONS } from "../support/index.js";

const KEY = "127.0.0.1";
const REQUESTS = VERSIONS.map((_, index) => [70, 30, 50][index % 3]);
// 1 per node plus 2% of the sum at the last report.
const TOLERANCE = VERSIONS.length + 0.02 * REQUESTS.reduce((a, b) => a + b);
// How long a busy machine may take to deliver an update.
const LAG_MS = 750;

test("a summed rate follows the nodes down to zero, and the key expires on time", async ({
  scope,
}) => {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    // The cluster table's long expire would show if stickd let it renew the key.
    tables: `
      table rate.local type ip size 1k expire 11s store http_req_rate(4s)
      table rate.clust type ip size 3k expire 10m store http_req_rate(4s)`,
    rules: "http-request track-sc0 src table fleet/rate.local",
  });
  const rates = async (table: string) =>
    (await fleet.values(table, KEY, "http_req_rate")).map((rate) => Number(rate ?? 0));
  const localSum = async () => (await rates("fleet/rate.local")).reduce((a, b) => a + b);
  const lifetimes = (table: string) =>
    fleet.each(async (node) => (await node.entry(table, KEY))?.expireMs ?? 0);

  // Apart in time, so that the nodes' periods roll over at different moments.
  await fleet.each((node, index) =>
    sleep((index * 2_400) / (VERSIONS.length - 1)).then(() => node.send(REQUESTS[index])),
  );
  await scope.waitFor(
    () => rates("fleet/rate.clust"),
    (cluster) => cluster.every((rate) => rate > 120),
  );

  // The readings fall while they are taken, so the nodes are read before and after.
  const sample = async () => ({
    before: await localSum(),
    cluster: await rates("fleet/rate.clust"),
    after: await localSum(),
  });
  const sums = new Set<number>();
  while (!sums.has(0)) {
    const { after } = await scope.waitFor(
      sample,
      ({ before, cluster, after }) =>
        cluster.every((rate) => rate <= before + TOLERANCE && rate >= after - TOLERANCE),
      LAG_MS,
    );
    sums.add(after);
    await sleep(100);
  }
  expect(sums.size).toBeGreaterThan(10);
  await scope.waitFor(() => fleet.values("fleet/rate.clust", KEY, "http_req_rate"), fleet.all(0));

  const lastPartMs = Math.max(...(await lifetimes("fleet/rate.local")));
  for (const lifetimeMs of await lifetimes("fleet/rate.clust")) {
    expect(Math.abs(lifetimeMs - lastPartMs)).toBeLessThan(LAG_MS);
  }
  await scope.waitFor(
    () => fleet.each((node) => node.table("fleet/rate.clust")),
    fleet.all([]),
    lastPartMs + 4 * LAG_MS,
  );
});
