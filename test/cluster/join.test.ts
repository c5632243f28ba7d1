import { expect, test } from "vitest";
import { decodeMessage } from "../../src/cluster/message.js";
import { Broadcast, type Site } from "../simulation/site.js";
import { table } from "../simulation/stick-table.js";
import { World } from "../simulation/world.js";

const TABLES = ["/t.local", "/t.clust", "/bans"].map((name) =>
  table(name, "gpt0 http_req_cnt", { expireMs: 3_600_000 }),
);
const KEYS = 3000;

/** Sites whose nodes have put keys in a pair and in a shared table. */
function filled(count: number, keys = KEYS) {
  const world = new World();
  const broadcast = new Broadcast(world);
  const sites = Array.from({ length: count }, () => broadcast.addSite());
  const nodes = sites.map((site) => world.addNode(TABLES, { peers: [site] }));
  world.settle(1000);
  const sentBytes = () =>
    broadcast.sites.reduce((sum, site) => sum + site.exchange.counters.bytesOut, 0);
  const emptyBytes = sentBytes();
  for (let key = 0; key < keys; key++) {
    nodes[key % count].track("/t.local", `key ${key}`, { http_req_cnt: 1 });
    nodes[key % count].set("/bans", `key ${key}`, { gpt0: 1 });
  }
  world.settle(100);
  const fullBytes = sentBytes();
  const copies = () => (sentBytes() - fullBytes) / (fullBytes - emptyBytes);
  return { world, broadcast, sites, nodes, copies };
}

const sizes = (site: Site) => ["/t", "/bans"].map((name) => site.table(name)?.size);

test.for([2, 6])("joining %i sites costs about one copy of the data", (count) => {
  const { world, broadcast, copies } = filled(count);
  const joiner = broadcast.addSite();
  world.clock.advance(1000);
  expect(sizes(joiner)).toEqual([KEYS, KEYS]);
  expect(copies()).toBeLessThan(1.3);
});

test("a joiner does not send back what absent nodes have left", () => {
  const { world, broadcast, nodes } = filled(2);
  for (let key = 0; key < KEYS; key++) nodes[key % 2].set("/t.local", `key ${key}`, { gpt0: 1 });
  world.clock.advance(1000);
  for (const node of nodes) {
    node.peers = [];
    node.cut(0);
  }
  world.clock.advance(2000);
  const joiner = broadcast.addSite();
  world.clock.advance(1000);
  expect(sizes(joiner)).toEqual([KEYS, KEYS]);
  expect(joiner.exchange.counters.bytesOut).toBeLessThan(2000);
});

/** Sites that hold 2 MB of entries, and the bytes that they have published since. */
function withLongKeys(count: number) {
  const world = new World();
  const broadcast = new Broadcast(world);
  const sites = Array.from({ length: count }, () => broadcast.addSite());
  const long = table("/bans", "gpt0", { expireMs: 3_600_000, keySize: 1000 });
  const node = world.addNode([long], { peers: [sites[1]] });
  world.clock.advance(1500);
  for (let key = 0; key < 2000; key++) node.set("/bans", `${key}`.padEnd(999), { gpt0: 1 });
  world.clock.advance(100);
  const total = () => sites.reduce((sum, site) => sum + site.exchange.counters.bytesOut, 0);
  const before = total();
  return { world, broadcast, sentBytes: () => total() - before };
}

test("an answer is not confirmed by statuses, whose size grows with the sites", () => {
  const { world, broadcast } = withLongKeys(12);
  const send = broadcast.send.bind(broadcast);
  let statuses = 0;
  broadcast.send = (from, bytes) => {
    if (from === broadcast.sites[5] && decodeMessage(bytes).kind === "status") statuses++;
    send(from, bytes);
  };
  const joiner = broadcast.addSite();
  world.clock.advance(200);
  expect(joiner.table("/bans")?.size).toBe(2000);
  expect(statuses).toBeLessThan(8);
});

test("an answer with long keys stays within its share of Redis's buffer", () => {
  const { world, broadcast, sentBytes } = withLongKeys(8);
  const joiner = broadcast.addSite();
  while (!joiner.table("/bans")?.size) world.clock.advance(1);
  expect(sentBytes()).toBeLessThan((4 << 20) / 8 + 100_000);
});

/** Has a site's messages take so long to reach Redis. */
function delayFrom({ world, broadcast }: ReturnType<typeof filled>, far: Site, delayMs: number) {
  const send = broadcast.send.bind(broadcast);
  broadcast.send = (from, bytes) => {
    if (from === far) world.clock.after(delayMs, () => send(from, bytes));
    else send(from, bytes);
  };
}

test.for([0, 1, 2])("a join costs one copy when site %i is heard late", (index) => {
  const fleet = filled(3);
  fleet.world.settle(6000);
  delayFrom(fleet, fleet.sites[index], 900);
  fleet.world.clock.advance(1);
  const joiner = fleet.broadcast.addSite();
  fleet.world.clock.advance(4000);
  expect(sizes(joiner)).toEqual([KEYS, KEYS]);
  expect(fleet.copies()).toBeLessThan(1.3);
});

test.for([0, 100, 200, 300, 400])("a ban on its way at a join arrives, at %i ms", (phaseMs) => {
  const fleet = filled(2, 10);
  fleet.world.clock.advance(6000);
  delayFrom(fleet, fleet.sites[1], 50);
  fleet.world.clock.advance(1000 + phaseMs);
  fleet.nodes[1].set("/bans", "late", { gpt0: 1 });
  fleet.world.clock.advance(20);
  const joiner = fleet.broadcast.addSite();
  fleet.world.clock.advance(5000);
  expect(sizes(joiner)[1]).toBe(11);
});

test("a ban that is missed just after another site's answer comes again", () => {
  const { world, broadcast, sites, nodes } = filled(3, 10);
  world.clock.advance(6000);
  for (const node of nodes.slice(0, 2)) {
    broadcast.loses = (to) => to === sites[2];
    node.set("/bans", `missed at ${node.name}`, { gpt0: 1 });
    world.clock.advance(20);
    broadcast.loses = () => false;
    node.set("/bans", `heard at ${node.name}`, { gpt0: 1 });
    world.clock.advance(20);
  }
  world.clock.advance(5000);
  expect(sizes(sites[2])[1]).toBe(14);
});

test.for([0, 1, 2].flatMap((index) => [-3000, 0, 5].map((afterMs) => ({ index, afterMs }))))(
  "a joiner gets the counts of site $index, which dies $afterMs ms after it starts",
  ({ index, afterMs }) => {
    const { world, broadcast, sites } = filled(3, 30);
    world.clock.advance(6000);
    world.clock.after(3000 + afterMs, () => sites[index].kill());
    world.clock.advance(3000);
    const joiner = broadcast.addSite();
    world.clock.advance(15_000);
    expect(sizes(joiner)).toEqual([30, 30]);
  },
);

test("a site that was cut off gets the last counts of one that died meanwhile", () => {
  const { world, sites, nodes } = filled(3, 30);
  world.clock.advance(6000);
  sites[0].isCutOff = true;
  nodes[2].track("/t.local", "last", { http_req_cnt: 1 });
  world.clock.advance(600);
  sites[2].kill();
  sites[0].isCutOff = false;
  world.clock.advance(15_000);
  expect(sizes(sites[0])).toEqual([31, 30]);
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
