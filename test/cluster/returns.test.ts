// Nodes and sites that return with less than the fleet knows, or that the fleet knows less of.
import { expect, test } from "vitest";
import type { WriteTo } from "../../src/sync/fleet/options.js";
import { Broadcast, StoredSidecar } from "../simulation/site.js";
import { table } from "../simulation/stick-table.js";
import { World } from "../simulation/world.js";

const [LOCAL, CLUSTER, BANS] = ["/t.local", "/t.clust", "/bans"];
const HIT = { http_req_cnt: 1 };

function tablesFor(writeTo: WriteTo, store = "gpt0 http_req_cnt") {
  const cluster = writeTo === "native" ? { writeTo: LOCAL } : {};
  return [table(LOCAL, store), table(CLUSTER, store, cluster), table(BANS, "gpt0")];
}

/** Two sites with a node each, whose tables show that they are old. */
function twoSites(writeTo: WriteTo = "undeclared") {
  const world = new World();
  const broadcast = new Broadcast(world);
  const [east, west] = [0, 0].map((skewMs) => broadcast.addSite(skewMs, { writeTo }));
  const [lb1, lb2] = [east, west].map((site) =>
    world.addNode(tablesFor(writeTo), { peers: [site] }),
  );
  const wait = (spanMs = 1000) => world.clock.advance(spanMs);
  world.settle(1000);
  for (const node of [lb1, lb2]) node.track(LOCAL, "old", HIT);
  wait(2000);
  const onBoth = (name: string, cell: string) =>
    [lb1, lb2].map((node) => node.read(name, "k", cell));
  return { world, broadcast, east, west, lb1, lb2, wait, onBoth };
}

test("a lift in a shared table stands when its node is owed counts from another site", () => {
  const { west, lb2, wait, onBoth } = twoSites();
  lb2.set(BANS, "k", { gpt0: 1 });
  wait();
  lb2.cutOff();
  wait();
  lb2.set(BANS, "k", { gpt0: 0 });
  wait();
  lb2.mend();
  // As when counts that it has made elsewhere arrive before its lesson does.
  west.engine.links[0].holdRestore(west.now())(west.now());
  wait(3000);
  expect(onBoth(BANS, "gpt0")).toEqual([0, 0]);
});

test("the zeros of a clear are no lift of a ban that followed", async () => {
  const { world, east, lb1, lb2, wait, onBoth } = twoSites("native");
  const away = world.addNode(tablesFor("native"), { peers: [east] });
  lb1.set(LOCAL, "k", { gpt0: 1 });
  world.settle(1000);
  // For its sake, what the key had before is remembered.
  away.cutOff();
  await east.clear("/t", "k");
  wait(2000);
  lb1.cutOff();
  for (const gpt0 of [2, 3]) {
    wait();
    lb2.set(LOCAL, "k", { gpt0 });
  }
  wait();
  lb1.track(LOCAL, "k", HIT);
  wait();
  lb1.mend();
  wait(3000);
  expect(onBoth(CLUSTER, "gpt0")).toEqual([3, 3]);
});

test("a node's old tag stays cleared at a site that hears of a later ban before the clear", async () => {
  const { east, west, lb1, lb2, wait, onBoth } = twoSites();
  lb2.set(LOCAL, "k", { gpt0: 1 });
  wait();
  west.isCutOff = true;
  lb2.cutOff();
  await east.clear("/t", "k");
  wait();
  west.isCutOff = false;
  lb1.set(LOCAL, "k", { gpt0: 2 });
  wait(2000);
  lb2.track(LOCAL, "k", HIT);
  lb2.mend();
  wait(3000);
  expect(onBoth(CLUSTER, "gpt0")).toEqual([2, 2]);
});

function oneSidecar(store: string) {
  const world = new World();
  const sidecar = StoredSidecar.add(world);
  const nodes = [0, 1].map(() => world.addNode(tablesFor("undeclared", store)));
  world.settle(1000);
  nodes[1].track(LOCAL, "k", HIT);
  world.clock.advance(2000);
  return { world, sidecar, nodes };
}

test("a ban that was passed on, and lost with its node and the sidecar, stays on no node", () => {
  const { world, sidecar, nodes } = oneSidecar("gpt0 http_req_cnt");
  const [author, other] = nodes;
  other.track(LOCAL, "busy", HIT);
  world.clock.advance(200);
  author.set(LOCAL, "k", { gpt0: 1 });
  world.clock.advance(5);
  expect(other.read(CLUSTER, "k", "gpt0")).toBe(1);
  sidecar.kill();
  author.restart();
  sidecar.start();
  world.settle(12_000);
  expect(nodes.map((node) => node.read(CLUSTER, "k", "gpt0"))).toEqual([0, 0]);
});

test("a node that returns is sent a server's name that is all that its copy lacks", () => {
  const { world, sidecar, nodes } = oneSidecar("server_key http_req_cnt");
  const [late, author] = nodes;
  sidecar.kill();
  late.cutOff();
  world.clock.advance(100);
  author.find(LOCAL, "k")!.values.server_key = "web1";
  sidecar.start();
  world.clock.advance(2000);
  late.mend();
  world.settle(1000);
  expect(nodes.map((node) => node.read(CLUSTER, "k", "server_key"))).toEqual(["web1", "web1"]);
});
