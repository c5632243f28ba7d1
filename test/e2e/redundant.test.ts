// Every node lists two sidecars, which know nothing of each other.
import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { expect } from "vitest";
import { stored } from "../support/crash.js";
import { HOST, startFleet, STICKD_MAIN, test, VERSIONS } from "../support/index.js";
import type { Fleet, Scope, Stickd } from "../support/index.js";

const [CLIENT, OTHER] = ["127.0.0.8", "127.0.0.9"];
const LIMIT = 12;
const NODES = VERSIONS.length;

async function startPair(scope: Scope) {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    stickd: [{ name: "left" }, { name: "right" }],
    link: {},
    tables: `
      table hits.local type ip size 1k expire 10m store gpt0,http_req_cnt
      table hits.clust type ip size 3k expire 10m store gpt0,http_req_cnt
      table bans type ip size 1k expire 10m store gpt0`,
    rules: `http-request track-sc0 src table fleet/hits.local
      http-request deny deny_status 429 if { src,table_http_req_cnt(fleet/hits.clust) ge ${LIMIT} }`,
  });
  await fleet.inSync();
  // A sidecar that still has a lesson to come would read in it what the other has just written.
  for (const sidecar of fleet.sidecars) await scope.waitFor(() => nodesInSync(sidecar), NODES);
  return fleet;
}

const all = <T>(value: T) => VERSIONS.map(() => value);
const sums = (fleet: Fleet, key = HOST) => fleet.values("fleet/hits.clust", key, "http_req_cnt");

async function nodesInSync(sidecar: Stickd) {
  const { peers } = JSON.parse(await command(sidecar, "show", "peers", "--json"));
  return peers.filter(({ resync }: { resync?: string }) => resync === "finished").length;
}

async function command({ dataDir }: Stickd, ...args: string[]) {
  const argv = [STICKD_MAIN, ...args, "--data-dir", dataDir];
  return (await promisify(execFile)(process.execPath, argv)).stdout;
}

test.concurrent.for([0, 1])("the limit holds when sidecar %i is killed", async (at, { scope }) => {
  const fleet = await startPair(scope);
  for (let sent = 0; sent < LIMIT; sent++) {
    const killed = sent === LIMIT / 2 && fleet.sidecars[at].kill();
    expect((await fleet.nodes[sent % NODES].request()).status).toBe(200);
    await killed;
    await scope.waitFor(() => sums(fleet), all(sent + 1));
  }
  expect(await fleet.each(async (node) => (await node.request()).status)).toEqual(all(429));
});

test.concurrent("two sidecars restore a node once", async ({ scope }) => {
  const fleet = await startPair(scope);
  const [node] = fleet.nodes;
  await fleet.each((each, index) => each.send(index + 1));
  const counts = fleet.nodes.map((_, index) => index + 1);
  const sum = counts.reduce((a, b) => a + b);
  await node.set("fleet/bans", CLIENT, { gpt0: 1 });
  await scope.waitFor(() => fleet.values("fleet/bans", CLIENT, "gpt0"), all(1));
  await scope.waitFor(() => sums(fleet), all(sum));
  await node.restart();
  await scope.waitFor(() => fleet.values("fleet/hits.local", HOST, "http_req_cnt"), counts);
  for (const sidecar of fleet.sidecars) await scope.waitFor(() => nodesInSync(sidecar), NODES);
  await node.send(2);
  await scope.waitFor(() => sums(fleet), all(sum + 2));
  await scope.holds(() => sums(fleet), all(sum + 2), 300);
  expect(await node.value("fleet/bans", CLIENT, "gpt0")).toBe(1);
});

test.concurrent("a clear holds only if it is run on both", async ({ scope }) => {
  const fleet = await startPair(scope);
  const [left, right] = fleet.sidecars;
  for (const from of [CLIENT, OTHER]) await fleet.each((node) => node.send(2, { from }));
  await scope.waitFor(() => sums(fleet, OTHER), all(2 * NODES));
  const clear = (sidecar: Stickd, key: string) =>
    command(sidecar, "clear", "table", "hits.clust", "key", key);
  await Promise.all([clear(left, CLIENT), clear(left, OTHER), clear(right, OTHER)]);
  for (const key of [CLIENT, OTHER]) await scope.waitFor(() => sums(fleet, key), all(undefined));

  // Once left reads the restored count, it writes its own sum, of that node alone, over right's.
  const [first] = fleet.nodes;
  first.link.cut();
  await first.restart();
  await scope.waitFor(async () => (await sums(fleet, CLIENT))[0], 2 * NODES);
  first.link.heal();
  for (const sidecar of fleet.sidecars) await scope.waitFor(() => nodesInSync(sidecar), NODES);
  expect(await sums(fleet, OTHER)).toEqual(all(undefined));
});

test.concurrent("the one that returns pushes nothing stale", async ({ scope }) => {
  const fleet = await startPair(scope);
  const [left, right] = fleet.sidecars;
  const [first, last] = [fleet.nodes[0], fleet.nodes.at(-1)!];
  const state = async () => [
    await sums(fleet),
    await fleet.values("fleet/hits.clust", CLIENT, "gpt0"),
    await fleet.values("fleet/bans", CLIENT, "gpt0"),
  ];
  async function change(gpt0: number) {
    await fleet.each((node) => node.send(1));
    for (const table of ["hits.local", "bans"]) await first.set(`fleet/${table}`, CLIENT, { gpt0 });
  }
  await change(1);
  await scope.waitFor(state, [all(NODES), all(1), all(1)]);
  await stored(scope, fleet);
  await left.kill();
  // The outage itself: what changes in its first half second could be the sidecar's own doing.
  await sleep(1000);
  await change(0);
  const fresh = [all(2 * NODES), all(0), all(0)];
  await scope.waitFor(state, fresh);

  // The last node comes back late, so the others are read while its part is still stale.
  last.link.cut();
  await left.start();
  await scope.waitFor(() => first.peerStatus(left.name), "ESTA");
  await scope.holds(state, fresh, 500);
  last.link.heal();
  await scope.holds(
    state,
    fresh,
    scope.waitFor(() => nodesInSync(left), NODES),
  );
  expect(await state()).toEqual(fresh);
  expect(await first.value("fleet/hits.local", CLIENT, "gpt0")).toBe(0);

  await right.kill();
  await last.send(1);
  await scope.waitFor(state, [all(2 * NODES + 1), all(0), all(0)]);
});

test.concurrent("a lone sidecar does not wait for a node that is gone", async ({ scope }) => {
  // HAProxy 2.6 keeps a life above the cluster table's expire, so the copy seems newly written.
  const fleet = await startFleet(scope, {
    nodes: [VERSIONS[0], VERSIONS[0]],
    tables: `
      table hits.local type ip size 1k expire 1h store http_req_cnt
      table hits.clust type ip size 3k expire 1m store http_req_cnt`,
    rules: "http-request track-sc0 src table fleet/hits.local",
  });
  const [node, gone] = fleet.nodes;
  await fleet.inSync();
  await fleet.each((each) => each.send(1));
  await scope.waitFor(() => sums(fleet), [2, 2]);
  await fleet.stickd.stop();
  await gone.kill();
  await fleet.stickd.start();
  await scope.waitFor(async () => (await command(fleet.stickd, "show", "peers")).includes("ESTA"));
  // Well below the 10 s of a hold. With no traffic, nothing else would end one.
  await scope.waitFor(() => nodesInSync(fleet.stickd), 1, 6000);
  await node.send(1);
  await scope.waitFor(() => node.value("fleet/hits.clust", HOST, "http_req_cnt"), 3);
});
