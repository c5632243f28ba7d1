// Real pods that all call themselves `local`, each from an address of its own.
import { expect } from "vitest";
import { client, tokenFile } from "../admin/api/client.js";
import { operatorOf } from "../admin/operator.js";
import { Fleet } from "../support/fleet.js";
import { createFleet, HOST, test, type Scope } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { startNode, startSidecar, sums } from "./sites.js";

const COUNTS = "type ip size 1k expire 10m store http_req_cnt";

async function startPods(scope: Scope, args: string[]) {
  const fleet = await createFleet(scope, {
    // 2.6 ignores `source` in a peers section.
    nodes: ["3.2", "3.4"],
    stickd: { args: [...args, "--api-token-file", await tokenFile(scope)] },
    tables: `table hits.local ${COUNTS}\n table hits.clust ${COUNTS}`,
    rules: "http-request track-sc0 src table fleet/hits.local",
  });
  const { stickd } = fleet;
  await stickd.start();
  await fleet.each((node, index) => {
    node.name = "local";
    return node.start({
      localPeer: `bind ${HOST}:${node.ports.peer}\n server local`,
      peers: `server stickd ${HOST}:${stickd.ports.peer} source 127.0.0.${index + 2}`,
    });
  });
  return { fleet, stickd, api: client(stickd.ports.http), ...operatorOf(stickd) };
}

test.concurrent("--node-name sums them, and names them everywhere", async ({ scope }) => {
  const args = ["--node-name", "{peer}@{address}", "--peer", "local"];
  const { fleet, stickd, api, run } = await startPods(scope, args);
  const peers = async () => (await api("GET", "/v1/peers")).body.peers;
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  await scope.waitFor(() => sums(fleet), [30, 30]);
  expect((await peers()).map(({ name, clash }) => [name, clash])).toEqual([
    ["local@127.0.0.2", undefined],
    ["local@127.0.0.3", undefined],
  ]);
  expect((await stickd.get("/metrics")).body).toContain('peer="local@127.0.0.3"');

  await fleet.nodes[1].kill();
  await scope.waitFor(async () => (await peers())[1].status, "NONE");
  expect(await run("forget", "peer", "local@127.0.0.3")).toMatchObject({ exit: 0 });
  await scope.waitFor(() => fleet.nodes[0].value("fleet/hits.clust", HOST, "http_req_cnt"), 10);
  expect(await peers()).toHaveLength(1);
});

test.concurrent("without it, show peers gives the clash and the fix", async ({ scope }) => {
  const { api, run, say } = await startPods(scope, []);
  const clash = await scope.waitFor(
    async () => (await api("GET", "/v1/peers")).body.peers[0].clash,
  );
  expect(clash.message).toContain("--node-name '{peer}@{address}'");
  expect(await say("status")).toMatch(/^- local at .*\[DUPLICATE_NAME]\n {2}fix: .*--node-name/m);
  expect(await say("show peers")).toMatch(/^ {2}clash=127.0.0.2:\d+,127.0.0.3:\d+ .*--node-name/m);
  expect((await run("show", "peers")).stdout).toMatch(
    /^local: at 127.0.0.2:\d+ and 127.0.0.3:\d+, two live nodes .*--node-name .*\[DUPLICATE_NAME]$/m,
  );
});

test.concurrent("show peers lists them if they are refused, and why", async ({ scope }) => {
  const { api, run, json, say } = await startPods(scope, ["--peer", "lb*", "--allow", "127.0.0.2"]);
  await scope.waitFor(async () => (await api("GET", "/v1/peers")).body.refused.length, 2);
  const { peers, refused } = await json("show peers");
  expect(peers).toEqual([]);
  expect(refused.map(({ address, name, code }) => [address, name, code]).sort()).toEqual([
    ["127.0.0.2", "local", "NOT_ADMITTED"],
    ["127.0.0.3", undefined, "ADDRESS_NOT_ALLOWED"],
  ]);
  expect(await say("show peers")).toMatch(/^refused=NOT_ADMITTED name=local address=127.0.0.2 /m);
  expect((await run("show", "peers")).stdout).toMatch(
    /^local\t127.0.0.2\t.*not listed with --peer \[NOT_ADMITTED]$/m,
  );
});

test.concurrent("with a sidecar in each pod, the pod's name is the fix", async ({ scope }) => {
  const args = ["--redis", (await RedisServer.start(scope)).url];
  const sidecars = await Promise.all([1, 2].map(() => startSidecar(scope, { args })));
  const nodes = await Promise.all(sidecars.map((sidecar) => startNode(scope, "local", sidecar)));
  const fleet = new Fleet(scope, nodes, sidecars);
  const { run, say } = operatorOf(fleet.stickd);
  await scope.waitFor(async () => (await say("show peers")).includes("nodes=local"));
  expect((await run("show", "peers")).stdout).toMatch(/^local: also at another .*--node-name$/m);

  await Promise.all(
    sidecars.map((each, index) => each.restart([...args, "--node-name", `pod${index}`])),
  );
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  await scope.waitFor(() => sums(fleet), [30, 30]);
});
