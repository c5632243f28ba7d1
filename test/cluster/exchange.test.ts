import { expect, test } from "vitest";
import { encodeMessage } from "../../src/cluster/message.js";
import { Broadcast } from "../simulation/site.js";
import { table } from "../simulation/stick-table.js";
import { World } from "../simulation/world.js";

const STORE = "gpt0 http_req_cnt conn_cur";
const [LOCAL, CLUSTER, BANS] = ["/t.local", "/t.clust", "/bans"];

/** Two sites with a node each. The second one's wall clock is `skewMs` ahead. */
function twoSites({ skewMs = 0, expireMs = 60_000 } = {}) {
  const world = new World();
  const broadcast = new Broadcast(world);
  const tables = [
    table(LOCAL, STORE, { expireMs }),
    table(CLUSTER, STORE, { expireMs, isRecvOnly: true }),
    table(BANS, "gpt0", { expireMs }),
  ];
  const [east, west] = [broadcast.addSite(), broadcast.addSite(skewMs)];
  const [lb1, lb2] = [east, west].map((site) => world.addNode(tables, { peers: [site] }));
  world.settle(1000);
  const wait = (spanMs = 100) => world.clock.advance(spanMs);
  const onBoth = (name: string, key: string, cell: string) =>
    [lb1, lb2].map((node) => node.read(name, key, cell));
  return { world, broadcast, east, west, lb1, lb2, wait, onBoth };
}

const SKEWS = [-7000, 0, 7000];

test.for(SKEWS)("a skew of %i ms changes no lifetime", (skewMs) => {
  const { world, broadcast, lb1, lb2, wait } = twoSites({ skewMs });
  const endMs = world.clock.nowMs + 60_000;
  for (const name of [LOCAL, BANS]) {
    lb1.set(name, "east", { gpt0: 1 });
    lb2.set(name, "west", { gpt0: 1 });
  }
  // Each outage has everything published again.
  for (let round = 0; round < 5; round++) {
    wait(1000);
    broadcast.isUp = round % 2 === 0;
    broadcast.loses = () => round === 2;
  }
  wait(2000);
  for (const name of [CLUSTER, BANS]) {
    expect(Math.abs(lb2.find(name, "east")!.endMs - endMs)).toBeLessThan(10);
    expect(Math.abs(lb1.find(name, "west")!.endMs - endMs)).toBeLessThan(10);
  }
});

test.for(SKEWS.flatMap((skewMs) => [true, false].map((isUp) => ({ skewMs, isUp }))))(
  "the later tag change wins with a skew of $skewMs ms, channel up: $isUp",
  ({ skewMs, isUp }) => {
    const { broadcast, lb1, lb2, wait, onBoth } = twoSites({ skewMs });
    broadcast.isUp = isUp;
    for (const name of [LOCAL, BANS]) {
      lb1.set(name, "a", { gpt0: 9 });
      lb2.set(name, "b", { gpt0: 9 });
      wait(50);
      lb2.set(name, "a", { gpt0: 1 });
      lb1.set(name, "b", { gpt0: 1 });
    }
    wait(1000);
    broadcast.isUp = true;
    wait(2000);
    for (const name of [CLUSTER, BANS]) {
      for (const key of ["a", "b"]) expect(onBoth(name, key, "gpt0")).toEqual([1, 1]);
    }
  },
);

test("conn_cur adds up across sites past the table's expire, until a sidecar dies", () => {
  const { west, lb1, lb2, wait, onBoth } = twoSites({ expireMs: 2000 });
  lb1.track(LOCAL, "k", { conn_cur: 2 });
  lb2.track(LOCAL, "k", { conn_cur: 3 });
  for (let step = 0; step < 200; step++) {
    wait();
    expect(onBoth(CLUSTER, "k", "conn_cur")).toEqual([5, 5]);
  }
  west.kill();
  wait(11_000);
  expect(lb1.read(CLUSTER, "k", "conn_cur")).toBe(2);
  west.start();
  wait(2000);
  expect(onBoth(CLUSTER, "k", "conn_cur")).toEqual([5, 5]);
});

test("conn_cur stays through an outage, and what closed meanwhile goes after it", () => {
  const { broadcast, lb1, lb2, wait } = twoSites({ expireMs: 2000 });
  lb2.track(LOCAL, "k", { conn_cur: 3 });
  wait();
  broadcast.isUp = false;
  lb2.track(LOCAL, "k", { conn_cur: -3 });
  wait(30_000);
  expect(lb1.read(CLUSTER, "k", "conn_cur")).toBe(3);
  broadcast.isUp = true;
  wait(10_000);
  expect(lb1.read(CLUSTER, "k", "conn_cur")).toBe(0);
});

test("a gap is noticed, and what it held comes again", () => {
  const { broadcast, west, lb1, lb2, wait } = twoSites();
  const { gaps } = west.exchange.counters;
  broadcast.loses = (to) => to === west;
  lb1.track(LOCAL, "k", { http_req_cnt: 7 });
  wait();
  expect(lb2.find(CLUSTER, "k")).toBeUndefined();
  broadcast.loses = () => false;
  wait(1500);
  expect(west.exchange.counters.gaps).toBe(gaps + 1);
  expect(lb2.read(CLUSTER, "k", "http_req_cnt")).toBe(7);
});

test("a channel that keeps losing is not flooded with requests", () => {
  const { world, broadcast, east, lb1, wait } = twoSites();
  lb1.track(LOCAL, "k", { http_req_cnt: 7 });
  broadcast.addSite();
  broadcast.addSite();
  broadcast.loses = () => world.dice.chance(0.3);
  wait(5000);
  expect(east.exchange.counters.messagesOut).toBeLessThan(400);
});

test("a sidecar that was cut off until it was given up publishes again", () => {
  const { west, lb1, lb2, wait } = twoSites();
  west.isCutOff = true;
  lb2.track(LOCAL, "k", { http_req_cnt: 7 });
  wait(15_000);
  west.isCutOff = false;
  wait(2000);
  expect(lb1.read(CLUSTER, "k", "http_req_cnt")).toBe(7);
});

test("a slow sidecar bounds what is in flight, and then gets all", () => {
  const { broadcast, east, lb1, lb2, wait } = twoSites();
  broadcast.delayMs = () => 900;
  const { batches } = broadcast;
  for (let count = 0; count < 800; count++) {
    lb1.track(LOCAL, `k${count % 200}`, { http_req_cnt: 1 });
    wait(1);
  }
  expect(broadcast.batches - batches).toBeGreaterThan(100);
  expect(broadcast.batches - batches).toBeLessThanOrEqual(128);
  wait(5000);
  for (let at = 0; at < 200; at++) expect(lb2.read(CLUSTER, `k${at}`, "http_req_cnt")).toBe(4);
  expect(east.exchange.counters.gaps).toBe(0);
});

test("malformed messages are counted and skipped", () => {
  const { west, lb1, lb2, wait } = twoSites();
  const header = { id: "other", run: 1, sequence: 1, sentMs: 0, sharedMs: 0 };
  const whole = encodeMessage(header, { kind: "records", batch: Buffer.alloc(20) });
  for (const bytes of [Buffer.alloc(0), Buffer.from("hello"), whole.subarray(0, -1)])
    west.receive(bytes);
  lb1.track(LOCAL, "k", { http_req_cnt: 7 });
  wait();
  expect(west.exchange.counters.malformed).toBe(3);
  expect(west.notices.map(({ code }) => code)).toContain("MALFORMED_RECORD");
  expect(lb2.read(CLUSTER, "k", "http_req_cnt")).toBe(7);
});

test("a node on two sidecars keeps what it counted after a clear that one of them hears late", async () => {
  const { broadcast, east, west, lb1, wait, onBoth } = twoSites();
  lb1.peers = [east, west];
  lb1.redial();
  lb1.track(LOCAL, "k", { http_req_cnt: 50 });
  wait(1000);
  broadcast.isUp = false;
  await east.clear("/t", "k");
  wait();
  lb1.track(LOCAL, "k", { http_req_cnt: 3 });
  wait(1000);
  broadcast.isUp = true;
  wait(3000);
  expect(lb1.read(LOCAL, "k", "http_req_cnt")).toBe(3);
  expect(onBoth(CLUSTER, "k", "http_req_cnt")).toEqual([3, 3]);
});

test.for(SKEWS)("a sidecar that joins with a skew of %i ms repeats no clear", async (skewMs) => {
  const { broadcast, east, lb1, wait } = twoSites();
  lb1.track(LOCAL, "k", { http_req_cnt: 50 });
  wait();
  await east.clear("/t");
  wait(1000);
  lb1.track(LOCAL, "k", { http_req_cnt: 3 });
  const north = broadcast.addSite(skewMs);
  wait(2000);
  expect(north.table("/t")).toMatchObject({ size: 1 });
  expect(lb1.read(CLUSTER, "k", "http_req_cnt")).toBe(3);
});

test("a restarted sidecar publishes no part before its node has dated it", () => {
  const { world, east, lb1, lb2, wait } = twoSites();
  east.kill();
  const endMs = world.clock.nowMs + 60_000;
  lb1.track(LOCAL, "k", { http_req_cnt: 1 });
  wait(3000);
  east.start();
  lb1.stall("down", 300);
  const ends: number[] = [];
  lb2.onUpdate = () => ends.push(lb2.find(CLUSTER, "k")?.endMs ?? 0);
  wait(1000);
  expect(Math.abs(Math.max(...ends) - endMs)).toBeLessThan(100);
});

test("a node that moves to a new sidecar with a slow clock during an outage counts", () => {
  const { broadcast, west, lb1, lb2, wait } = twoSites();
  lb2.track(LOCAL, "k", { http_req_cnt: 1 });
  wait();
  broadcast.isUp = false;
  lb2.track(LOCAL, "k", { http_req_cnt: 1 });
  lb2.peers = [broadcast.addSite(-7000)];
  lb2.cut(0);
  wait(3000);
  // The new one is heard before the old one has said that the node left.
  west.isCutOff = broadcast.isUp = true;
  wait(2000);
  expect(lb1.read(CLUSTER, "k", "http_req_cnt")).toBe(2);
});

test("sites fall quiet after their nodes change places", () => {
  const { broadcast, east, west, lb1, lb2, wait } = twoSites();
  [lb1.peers, lb2.peers] = [[west], [east]];
  for (const node of [lb1, lb2]) node.cut(0);
  wait(1000);
  // An outage has the lists of tables published again.
  broadcast.loses = () => true;
  wait(1000);
  broadcast.loses = () => false;
  wait(2000);
  const { batches } = broadcast;
  wait(1000);
  expect(broadcast.batches).toBe(batches);
});

test("an old clear is not repeated for a part that outruns its node's lesson", async () => {
  const { broadcast, east, west, lb1, lb2, wait } = twoSites();
  lb1.peers = [east, west];
  lb1.redial();
  lb2.track(LOCAL, "k", { http_req_cnt: 1 });
  wait(1000);
  await west.clear("/t", "k");
  wait(1000);
  lb2.track(LOCAL, "k", { http_req_cnt: 1 });
  wait(1000);
  west.kill();
  for (const node of [lb1, lb2]) node.track(LOCAL, "k", { http_req_cnt: 2 });
  wait(1000);
  west.start();
  for (const node of [lb1, lb2]) node.stall("up", 300);
  wait(2000);
  expect(broadcast.world.nodes.map((node) => node.read(LOCAL, "k", "http_req_cnt"))).toEqual([
    2, 3,
  ]);
});
