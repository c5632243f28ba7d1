// A table's name, or a flag, decides what stickd does with it.
import { expect } from "vitest";
import { createFleet, startFleet, test, trio, VERSIONS } from "../support/index.js";

const KEY = "127.0.0.1";
const table = (name: string) => `table ${name} type ip size 1k expire 10m store http_req_cnt\n`;

test.concurrent.for([
  { first: "2.6", local: "hits", target: "hits.agg", args: [], expected: [6, 6, 6] },
  {
    first: "3.0",
    local: "hits.uncombined",
    target: "hits.aggregate",
    args: [],
    expected: [6, 6, 6],
  },
  {
    first: "3.2",
    local: "mine",
    target: "ours",
    args: ["--pair", "mine=ours"],
    expected: [6, 6, 6],
  },
  { first: "3.4", local: "hits.local", target: "hits.others", args: [], expected: [5, 4, 3] },
] as const)("$target reads $expected from $local", async (row, { scope }) => {
  const { first, local, target, args, expected } = row;
  const fleet = await startFleet(scope, {
    nodes: trio(first),
    stickd: { args: [...args] },
    tables: table(local) + table(target),
    rules: `http-request track-sc0 src table fleet/${local}`,
  });
  const counts = (name: string) => fleet.values(`fleet/${name}`, KEY, "http_req_cnt");
  await fleet.each((node, index) => node.send(index + 1));
  await scope.waitFor(() => counts(target), [...expected]);
  expect(await counts(local)).toEqual([1, 2, 3]);
});

test.concurrent("a shared table is relayed, and taught to late nodes", async ({ scope }) => {
  const fleet = await createFleet(scope, {
    nodes: VERSIONS,
    tables: "table bans type ip size 1k expire 10m store gpt0",
  });
  const [a, b, ...late] = fleet.nodes;
  await Promise.all([fleet.stickd.start(), a.start(), b.start()]);

  await a.set("fleet/bans", KEY, { gpt0: 7 });
  await scope.waitFor(() => b.value("fleet/bans", KEY, "gpt0"), 7);
  await b.set("fleet/bans", KEY, { gpt0: 2 });
  await scope.waitFor(() => a.value("fleet/bans", KEY, "gpt0"), 2);

  await Promise.all(late.map((node) => node.start()));
  await scope.waitFor(() => fleet.values("fleet/bans", KEY, "gpt0"), fleet.all(2));
});

test.concurrent("--no-relay passes no shared entry on, and still sums", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: 2,
    stickd: { args: ["--no-relay"] },
    tables: table("plain") + table("hits.local") + table("hits.clust"),
    rules: `
      http-request track-sc0 src table fleet/plain
      http-request track-sc1 src table fleet/hits.local`,
  });
  await fleet.inSync();
  await fleet.nodes[0].send(3);
  await scope.waitFor(() => fleet.values("fleet/hits.clust", KEY, "http_req_cnt"), [3, 3]);
  await scope.holds(() => fleet.values("fleet/plain", KEY, "http_req_cnt"), [3, undefined], 1_000);
});
