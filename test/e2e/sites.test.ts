// Sidecars that share a Redis act as one, for the nodes and for an operator.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { peers as peersSchema } from "../../src/admin/api/schemas.js";
import { operatorOf } from "../admin/operator.js";
import { test, type Scope } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { inSyncWith, KEY, metric, peerLines, startNode, startSites, sums } from "./sites.js";

const OTHER = "10.0.0.1";

/** Two sites whose nodes have taken 10 and 20 requests. */
async function twoSites(scope: Scope, env?: Record<string, string>) {
  const redis = await RedisServer.start(scope);
  const args = ["--redis", redis.url];
  const fleet = await startSites(scope, { args, env }, { args });
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  await scope.waitFor(() => sums(fleet), [30, 30]);
  const reads = (table: string, key: string, gpt0: number) =>
    scope.waitFor(() => fleet.values(`fleet/${table}`, key, "gpt0"), [gpt0, gpt0]);
  return { redis, fleet, reads, operators: fleet.sidecars.map(operatorOf) };
}

test.concurrent("sums, rates, tags and shared tables span sites", async ({ scope }) => {
  const { redis, fleet, reads, operators } = await twoSites(scope);
  const [lb1, lb2] = fleet.nodes;
  expect(await fleet.values("fleet/hits.clust", KEY, "http_req_rate")).toEqual([30, 30]);
  await fleet.inSync();
  for (const [node, gpt0] of [
    [lb1, 7],
    [lb2, 3],
    [lb2, 0],
  ] as const) {
    await node.set("fleet/hits.local", KEY, { gpt0 });
    await reads("hits.clust", KEY, gpt0);
    await node.set("fleet/bans", OTHER, { gpt0 });
    await reads("bans", OTHER, gpt0);
  }
  expect(await redis.call("dbsize")).toBe(0);

  const shown = peersSchema.parse(await operators[0].json("show peers"));
  expect(shown).toMatchObject({
    peers: [
      { name: "lb1", status: "ESTA" },
      { name: "lb2", status: "REMOTE" },
    ],
    redis: { url: redis.url, channel: "stickd:exchange", status: "up", outages: 0 },
    sidecars: [{ name: "s2", inSync: true, nodes: ["lb2"] }],
  });
  const { stdout } = await operators[0].run("show", "peers");
  expect(stdout).toMatch(/^s2\s+[\da-f]{16}\s+in sync\s+lb2/m);
  expect(stdout).not.toContain("absent");
  const { body } = await fleet.stickd.get("/metrics");
  expect(body).toMatch(/^stickd_sidecar_lag_seconds{sidecar="s2",id="\w+"} \d/m);
  expect(body.match(/^stickd_peer_up{.*/gm)).toEqual(['stickd_peer_up{peer="lb1"} 1']);
});

test.concurrent("set, import, clear and forget span sites", async ({ scope }) => {
  const { fleet, reads, operators } = await twoSites(scope);
  const [first, second] = operators;
  await fleet.inSync();
  expect(await first.say(`set table bans key ${OTHER} data.gpt0 1`)).toContain(
    "applied=lb1 pending= elsewhere=lb2",
  );
  await first.say(`set table hits.clust key ${KEY} data.gpt0 1`);
  await reads("bans", OTHER, 1);
  await reads("hits.clust", KEY, 1);

  const file = join(await scope.tempDir(), "export");
  await writeFile(file, (await first.run("export")).stdout);
  await second.say(`set table bans key ${OTHER} data.gpt0 2`);
  await second.say(`set table hits.clust key ${KEY} data.gpt0 2`);
  await reads("bans", OTHER, 2);
  await reads("hits.clust", KEY, 2);
  expect(await first.run("import", file)).toMatchObject({ exit: 0 });
  await reads("bans", OTHER, 1);
  await reads("hits.clust", KEY, 1);

  await first.say(`clear table hits.clust key ${KEY}`);
  await second.say("clear table bans");
  const left = (table: string, key: string, field: string) =>
    fleet.each(async (node) => (await node.value(`fleet/${table}`, key, field)) ?? 0);
  await scope.waitFor(() => left("hits.local", KEY, "http_req_cnt"), [0, 0]);
  await scope.waitFor(() => left("hits.clust", KEY, "http_req_cnt"), [0, 0]);
  await scope.waitFor(() => left("bans", OTHER, "gpt0"), [0, 0]);

  const lb3 = await startNode(scope, "lb3", fleet.sidecars[1]);
  await lb3.set("fleet/hits.local", OTHER, { http_req_cnt: 5 });
  await fleet.nodes[0].set("fleet/hits.local", OTHER, { http_req_cnt: 1 });
  await scope.waitFor(() => left("hits.clust", OTHER, "http_req_cnt"), [6, 6]);
  expect(await first.say("forget peer lb3")).toContain("is connected to another sidecar");
  await lb3.kill();
  await scope.waitFor(async () => /id=lb3 status=NONE/.test(await first.say("show peers")));
  await first.say("forget peer lb3");
  await scope.waitFor(() => left("hits.clust", OTHER, "http_req_cnt"), [1, 1]);
  expect(await second.say("show peers")).not.toContain("lb3");
});

test.concurrent("a node that is on two sidecars, or moves, counts once", async ({ scope }) => {
  const { fleet } = await twoSites(scope);
  const [lb1, lb2] = fleet.nodes;
  const [s1, s2] = fleet.sidecars;
  await fleet.inSync();
  let total = 30;
  for (const sidecars of [[s1, s2], [s2], [s1]]) {
    const moved = async () => {
      await lb1.reload({ peers: peerLines(...sidecars) });
      for (const { name } of sidecars) await scope.waitFor(() => lb1.peerStatus(name), "ESTA");
      await scope.waitFor(() => lb1.inSync());
    };
    await scope.holds(() => lb2.value("fleet/hits.clust", KEY, "http_req_cnt"), total, moved());
    await lb1.send(5);
    total += 5;
    await scope.waitFor(() => sums(fleet), [total, total]);
  }
});

test.concurrent(
  "a clock that is ahead changes no lifetime and hides no change",
  async ({ scope }) => {
    const shift = "const{now}=Date;Date.now=()=>now()+30000";
    const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(shift)}` };
    const { redis, fleet, reads, operators } = await twoSites(scope, env);
    const [lb1, lb2] = fleet.nodes;
    const started = await Promise.all(
      fleet.sidecars.map((one) => metric(one, "peer_last_update_timestamp_seconds")),
    );
    expect(started[0]! - started[1]!).toBeGreaterThan(20);
    await fleet.inSync();
    for (const [index, node] of fleet.nodes.entries()) {
      await node.set("fleet/bans", `10.0.1.${index}`, { gpt0: 1 });
      await reads("bans", `10.0.1.${index}`, 1);
      const [one, other] = await fleet.each((each) => each.entry("fleet/bans", `10.0.1.${index}`));
      expect(Math.abs(one!.expireMs - other!.expireMs)).toBeLessThan(3000);
    }

    // Neither site sees the other's change, so only the shared clock can tell which came later.
    await redis.kill();
    await lb1.set("fleet/hits.local", KEY, { gpt0: 9 });
    await scope.waitFor(() => lb1.value("fleet/hits.clust", KEY, "gpt0"), 9);
    await fleet.sidecars[1].restart();
    await scope.waitFor(() => lb2.peerStatus("s2"), "ESTA");
    await scope.waitFor(async () =>
      /id=lb2 .*in_sync=true/.test(await operators[1].say("show peers")),
    );
    await lb2.set("fleet/hits.local", KEY, { gpt0: 4 });
    await scope.waitFor(() => lb2.value("fleet/hits.clust", KEY, "gpt0"), 4);
    await redis.start();
    await scope.waitFor(() => inSyncWith(fleet.stickd), ["s2"]);
    await reads("hits.clust", KEY, 4);
  },
);
