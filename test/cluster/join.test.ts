import { expect, test } from "vitest";
import { Broadcast, type Site } from "../simulation/site.js";
import { table } from "../simulation/stick-table.js";
import { World } from "../simulation/world.js";

const TABLES = ["/t.local", "/t.clust", "/bans"].map((name) =>
  table(name, "gpt0 http_req_cnt", { expireMs: 3_600_000 }),
);
const KEYS = 3000;

/** Sites whose nodes have put keys in a pair and in a shared table. */
function filled(count: number) {
  const world = new World();
  const broadcast = new Broadcast(world);
  const sites = Array.from({ length: count }, () => broadcast.addSite());
  const nodes = sites.map((site) => world.addNode(TABLES, { peers: [site] }));
  world.settle(1000);
  const sentBytes = () =>
    broadcast.sites.reduce((sum, site) => sum + site.exchange.counters.bytesOut, 0);
  const emptyBytes = sentBytes();
  for (let key = 0; key < KEYS; key++) {
    nodes[key % count].track("/t.local", `key ${key}`, { http_req_cnt: 1 });
    nodes[key % count].set("/bans", `key ${key}`, { gpt0: 1 });
  }
  world.settle(100);
  const fullBytes = sentBytes();
  const copies = () => (sentBytes() - fullBytes) / (fullBytes - emptyBytes);
  return { world, broadcast, sites, copies };
}

const sizes = (site: Site) => ["/t", "/bans"].map((name) => site.table(name)?.size);

test.for([2, 6])("joining %i sites costs about one copy of the data", (count) => {
  const { world, broadcast, copies } = filled(count);
  const joiner = broadcast.addSite();
  world.clock.advance(1000);
  expect(sizes(joiner)).toEqual([KEYS, KEYS]);
  expect(copies()).toBeLessThan(1.3);
});

/** Has each site publish one slice in 100 ms, and runs until the joiner has some of the bans. */
function joinSlowly({ world, broadcast }: ReturnType<typeof filled>) {
  const send = broadcast.send.bind(broadcast);
  broadcast.send = (from, bytes) => {
    send(from, bytes);
    if (bytes.length < 5000 || from.isFull) return;
    from.isFull = true;
    world.clock.after(100, () => ((from.isFull = false), from.wake()));
  };
  const joiner = broadcast.addSite();
  while (!sizes(joiner)[1]) world.clock.advance(1);
  expect(sizes(joiner)[1]).toBeLessThan(KEYS);
  return joiner;
}

test.for([150, 5000])("a join that is cut off for %i ms resumes", (spanMs) => {
  const fleet = filled(3);
  const joiner = joinSlowly(fleet);
  joiner.isCutOff = true;
  fleet.world.clock.advance(spanMs);
  joiner.isCutOff = false;
  fleet.world.clock.advance(3000);
  expect(sizes(joiner)).toEqual([KEYS, KEYS]);
  expect(fleet.copies()).toBeLessThan(1.7);
});

test("if the site that answers for all dies, another takes over", () => {
  const fleet = filled(3);
  const joiner = joinSlowly(fleet);
  fleet.sites[0].kill();
  fleet.world.clock.advance(15_000);
  expect(sizes(joiner)).toEqual([KEYS, KEYS]);
});

test("a ban that all the others have missed is not left to one of them to pass on", () => {
  const world = new World();
  const broadcast = new Broadcast(world);
  const sites = [0, 1, 2].map(() => broadcast.addSite());
  const nodes = sites.map((site) => world.addNode(TABLES, { peers: [site] }));
  world.settle(6000);
  const send = broadcast.send.bind(broadcast);
  // It alone is not heard, and the first site has missed the second as well.
  broadcast.send = (from, bytes) => from === sites[0] && send(from, bytes);
  nodes[2].set("/bans", "k", { gpt0: 1 });
  world.clock.advance(600);
  broadcast.send = (from, bytes) => from !== sites[0] && send(from, bytes);
  sites[1].isCutOff = true;
  world.clock.advance(600);
  broadcast.send = send;
  sites[1].isCutOff = false;
  world.clock.advance(5000);
  expect(nodes.map((node) => node.read("/bans", "k", "gpt0"))).toEqual([1, 1, 1]);
});
