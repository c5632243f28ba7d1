// Walks through the step lists of docs/recipes.md on a running fleet, with traffic at every stage.
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { commands, steps } from "../support/docs.js";
import { HOST, test, type Fleet, type Haproxy, type Scope } from "../support/index.js";
import { Reader, recipe } from "./reader.js";

const NODES = ["2.6", "3.2"] as const;

const rates = (fleet: Fleet, table: string, key = HOST) =>
  fleet.values(`fleet/${table}`, key, "http_req_rate");

/** Waits until `show peers` has the node as finished. */
async function finished(scope: Scope, { stickd }: Fleet, { name }: Haproxy) {
  await scope.waitFor(
    () => operatorOf(stickd).say("show peers"),
    (peers) => new RegExp(`^id=${name} .*resync=finished`, "m").test(peers),
  );
}

test.concurrent("moving from meshed peers", async ({ scope }) => {
  const { text, file } = recipe("Moving from meshed peers");
  const reader = await Reader.create(scope, file, { nodes: NODES });
  const { fleet } = reader;
  const [join, relay, unmesh, finish, ...rest] = steps(text);
  expect(rest).toEqual([]);

  const banned: string[] = [];
  const sent = { all: 0, toPair: 0 };
  const has = async (node: Haproxy, table: string) =>
    (await node.command("show table")).includes(`/${table},`);
  const bansOf = async (node: Haproxy) => (await node.table("fleet/bans")).map(({ key }) => key);
  /** Each node takes a request and bans a client. Every table must then have exactly its due. */
  async function traffic() {
    for (const node of fleet.nodes) {
      expect(await node.send(1)).toEqual({ 200: 1 });
      if (await has(node, "rate")) sent.all++;
      if (await has(node, "rate.local")) sent.toPair++;
      banned.push(`127.0.1.${banned.length + 1}`);
      await node.set("fleet/bans", banned[banned.length - 1], { gpt0: 1 });
      for (const other of fleet.nodes) {
        await scope.waitFor(async () => new Set(await bansOf(other)), new Set(banned));
        const rate = (table: string) => other.value(`fleet/${table}`, HOST, "http_req_rate");
        if (await has(other, "rate")) await scope.waitFor(() => rate("rate"), sent.all);
        if (await has(other, "rate.clust")) {
          await scope.waitFor(async () => (await rate("rate.clust")) ?? 0, sent.toPair);
        }
      }
    }
  }
  async function roll(step: string) {
    reader.edit(step);
    await reader.run(step);
    for (const node of fleet.nodes) {
      await reader.reload(node);
      await finished(scope, fleet, node);
      await traffic();
    }
  }

  await fleet.each((node) => node.start());
  await fleet.inSync();
  await traffic();
  await fleet.nodes[0].set("fleet/rate", "127.0.0.2", { http_req_rate: 200 });
  const statuses = (from: string) =>
    fleet.each(async (node) => (await node.request({ from })).status);
  await scope.waitFor(() => rates(fleet, "rate", "127.0.0.2"), [200, 200]);

  await roll(join);
  await reader.run(relay);
  await fleet.each((node) => finished(scope, fleet, node));
  await traffic();
  await roll(unmesh);
  // Only the old table knows that this client is over the limit.
  expect(await statuses("127.0.0.2")).toEqual([429, 429]);
  // The hour's wait is left out: it only lets the old table's counts fade.
  await roll(finish);

  expect(await rates(fleet, "rate.local")).toEqual([4, 3]);
  expect(await rates(fleet, "rate.clust")).toEqual([7, 7]);
  expect(await statuses(banned[0])).toEqual([403, 403]);
  await fleet.each((node) => node.send(48));
  await scope.waitFor(() => rates(fleet, "rate.clust"), [103, 103]);
  expect(await statuses(HOST)).toEqual([429, 429]);
  expect(fleet.stickd.logs.filter(({ code }) => code === "TABLE_WAS_RELAYED")).toEqual([]);
});

test.concurrent("moving from .agg tables", async ({ scope }) => {
  const { text, file } = recipe("Moving from `.agg` tables");
  const stickd = [{}, { name: "aggregator" }];
  const reader = await Reader.create(scope, file, { nodes: NODES, stickd });
  const { fleet } = reader;
  const aggregator = fleet.sidecars[1];
  const [list, swap, finish, ...rest] = steps(text);
  expect(rest).toEqual([]);

  let sum = 0;
  const sums = () => rates(fleet, "rate.agg");
  async function traffic() {
    await fleet.each((node, index) => node.send(index + 1));
    sum += 3;
  }
  async function roll(step: string) {
    reader.edit(step);
    await reader.run(step);
    for (const node of fleet.nodes) {
      await reader.reload(node);
      await scope.waitFor(sums, [sum, sum]);
      await traffic();
      await scope.waitFor(sums, [sum, sum]);
    }
  }

  await aggregator.start();
  await fleet.each((node) => node.start());
  await fleet.inSync();
  await fleet.each((node) => node.send(5, { from: "127.0.0.2" }));
  await traffic();
  await scope.waitFor(sums, [sum, sum]);
  await roll(list);

  await aggregator.stop();
  const before = sum;
  await traffic();
  const [serve, showPeers] = commands(swap);
  await reader.command(serve);
  // A sum of one node's part, or of a part taken twice, would be neither of these.
  await scope.holds(
    sums,
    (all) => all.every((value) => value === before || value === sum),
    scope.waitFor(sums, [sum, sum]),
  );
  await fleet.each((node) => finished(scope, fleet, node));
  expect((await reader.command(showPeers)).match(/resync=finished/g)).toHaveLength(2);

  await roll(finish);
  expect(await rates(fleet, "rate")).toEqual([6, 12]);
  expect(await sums()).toEqual([18, 18]);
  expect(await rates(fleet, "rate.agg", "127.0.0.2")).toEqual([10, 10]);
});
