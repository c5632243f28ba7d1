// Nodes whose tables differ, as during a rolling change, and a node that does not keep up.
import { expect } from "vitest";
import { startFleet, test, type Fleet } from "../support/index.js";

const KEY = "127.0.0.1";
const RULES = "http-request track-sc0 src table fleet/hits.local";

const pair = (store: string, type = "ip", name = "hits") => ({
  tables: `
    table ${name}.local type ${type} size 2k expire 10m store ${store}
    table ${name}.clust type ${type} size 2k expire 10m store ${store}`,
});

const merged = (fleet: Fleet) => () =>
  fleet.each(async (node) => (await node.entry("fleet/hits.clust", KEY))?.data);

const named = (fleet: Fleet, code: string) =>
  fleet.stickd.logs
    .filter((line) => line.code === code)
    .map(({ peer, table }) => [peer, table].join(" "))
    .sort();

test.concurrent("a node with another key size is summed apart, and named", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    ...pair("http_req_cnt", "string len 32"),
    nodes: 3,
    rules: RULES,
  });
  const longer = pair("http_req_cnt", "string len 64");
  const sums = () => fleet.values("fleet/hits.clust", KEY, "http_req_cnt");
  await fleet.nodes[2].restart(longer);
  await fleet.each((node, index) => node.send(2 ** index));
  await scope.waitFor(sums, [3, 3, 4]);
  expect(named(fleet, "KEY_MISMATCH")).toEqual(["lb3 /hits.clust", "lb3 /hits.local"]);
  await fleet.connected();
});

test.concurrent("a rate with another period is summed apart, and named", async ({ scope }) => {
  const store = (period: string) => pair(`http_req_cnt,http_req_rate(${period})`);
  const fleet = await startFleet(scope, { ...store("5m"), nodes: 3, rules: RULES });
  await fleet.nodes[2].restart(store("9m"));
  await fleet.each((node, index) => node.send(2 ** index));
  await scope.waitFor(
    merged(fleet),
    [3, 3, 4].map((rate) => ({ http_req_cnt: 7, http_req_rate: rate })),
  );
  expect(named(fleet, "PERIOD_MISMATCH")).toEqual(["lb3 /hits.clust", "lb3 /hits.local"]);
});

test.concurrent("store lists merge in what they share, and can change", async ({ scope }) => {
  const wide = pair("conn_cnt,http_req_cnt,gpc(2)");
  const fleet = await startFleet(scope, {
    nodes: [wide, wide, pair("http_req_cnt,gpc(1)")],
    rules: `${RULES}
      http-request sc-inc-gpc(0,0)
      http-request sc-inc-gpc(1,0)`,
  });
  await fleet.each((node, index) => node.send(2 ** index));
  const all = { conn_cnt: 3, http_req_cnt: 7, gpc0: 7, gpc1: 3 };
  await scope.waitFor(merged(fleet), [all, all, { http_req_cnt: 7, gpc0: 7 }]);

  await fleet.nodes[2].restart(wide);
  await scope.waitFor(merged(fleet), [all, all, all]);
  await scope.waitFor(() => fleet.values("fleet/hits.local", KEY, "gpc0"), [1, 2, 4]);
});

test.concurrent("a node that stops reading delays no other, and catches up", async ({ scope }) => {
  // 10 MB of keys, which is more than the sockets and the link hold.
  const requests = 420;
  const fleet = await startFleet(scope, {
    ...pair("http_req_cnt", "binary len 8000", "big"),
    nodes: ["2.6", "3.2"],
    link: {},
    rules: [0, 1, 2].map((n) => `http-request track-sc${n} uuid table fleet/big.local`).join("\n"),
  });
  const [stalled, busy] = fleet.nodes;
  const sizes = () =>
    fleet.each(async (node) =>
      Number(/big\.clust,.* used:(\d+)/.exec(await node.command("show table"))?.[1]),
    );

  stalled.link.stall("down");
  await busy.send(requests);
  await scope.waitFor(sizes, [0, 3 * requests]);
  stalled.link.heal();
  await scope.waitFor(sizes, [3 * requests, 3 * requests]);
});
