// Two sidecars that know nothing of each other, of which one is away for a while.
import { expect, test } from "vitest";
import { Entry, UNTIMED } from "../../src/protocol/entry.js";
import { IGNORED } from "../../src/sync/link/binding.js";
import { Inbox } from "../../src/sync/link/inbox.js";
import type { SummedTable } from "../../src/sync/store/summed-table.js";
import type { TableConfig } from "../simulation/stick-table.js";
import { World, type FakeNode, type Sidecar } from "../simulation/world.js";
import { CLUSTER, LOCAL, pair, table, updatesTo } from "./fleet.js";

const BANS = "/bans";
const STORE = "gpt0 http_req_cnt";
const TABLES = [...pair(STORE, { expireMs: 600_000 }), table(BANS, "gpt0", { expireMs: 600_000 })];

function redundant(tables: TableConfig[] = TABLES, sidecarCount = 2) {
  const world = new World();
  const sidecars = Array.from({ length: sidecarCount }, () => world.addSidecar());
  const nodes = [1, 2, 3].map(() => world.addNode(tables));
  world.settle();
  const wait = (spanMs = 100) => world.clock.advance(spanMs);
  return {
    world,
    nodes,
    wait,
    away: sidecars[0],
    count: () => nodes.forEach((node) => node.track(LOCAL, "k", { http_req_cnt: 1 })),
    readings: (name: string, cell: string) => nodes.map((node) => node.read(name, "k", cell)),
    /** Takes the first sidecar out of the nodes' reach. */
    leave() {
      wait();
      world.sidecars.shift();
      for (const node of nodes) node.cut(0);
      wait(2000);
    },
    join(sidecar: Sidecar, ...joining: FakeNode[]) {
      wait();
      for (const node of joining) node["dial"](sidecar);
      wait();
    },
  };
}

/** Collects every value that the node's entry takes from now on. */
function valuesOn(node: FakeNode, name: string, cell: string) {
  const values = new Set([node.read(name, "k", cell)]);
  node.onUpdate = () => values.add(node.read(name, "k", cell));
  return values;
}

const isInSync = ({ engine }: Sidecar) => engine.links.map((link) => link.isInSync);

test.for([600_000, 0])("sums wait for the last node, with expire %i", (expireMs) => {
  const { nodes, away, count, leave, join } = redundant(pair(STORE, { expireMs }));
  count();
  leave();
  count();
  join(away);
  const seen = valuesOn(nodes[0], CLUSTER, "http_req_cnt");
  join(away, nodes[0], nodes[1]);
  expect(isInSync(away)).toEqual([false, false]);
  join(away, nodes[2]);
  expect(isInSync(away)).toEqual([true, true, true]);
  expect([...seen]).toEqual([6]);
});

test("a node that does not come back is waited for 10 s", () => {
  const { nodes, away, count, leave, join, wait } = redundant();
  leave();
  count();
  join(away, nodes[0]);
  wait(9000);
  expect(isInSync(away)).toEqual([false]);
  wait(1200);
  expect(isInSync(away)).toEqual([true]);
});

test("a sidecar with no memory waits for the nodes to dial", () => {
  const { world, nodes, count, leave, join, wait } = redundant();
  count();
  leave();
  const seen = valuesOn(nodes[0], CLUSTER, "http_req_cnt");
  const fresh = world.addSidecar();
  join(fresh, nodes[0]);
  wait(4800);
  join(fresh, nodes[1], nodes[2]);
  wait(1200);
  expect(isInSync(fresh)).toEqual([true, true, true]);
  expect([...seen]).toEqual([3]);
});

test("a sidecar that is alone waits for no one", () => {
  const { nodes, away, count, leave, join, readings } = redundant(TABLES, 1);
  count();
  leave();
  count();
  join(away, nodes[0]);
  expect(readings(CLUSTER, "http_req_cnt")).toEqual([4, 3, 3]);
});

test("what a node writes to its cluster table is no sign of another sidecar", () => {
  const { nodes, away, leave, join, readings } = redundant(TABLES, 1);
  nodes[1].set(LOCAL, "k", { gpt0: 1 });
  leave();
  nodes[0].evict(CLUSTER, "k");
  nodes[0].track(CLUSTER, "k", { http_req_cnt: 1 });
  join(away, nodes[0]);
  expect(readings(CLUSTER, "gpt0")).toEqual([1, 1, 1]);
});

/** Restarts a lone sidecar's connection to the first node. Returns how long a new count takes there. */
function delayAfterReturn({ nodes, join, wait }: ReturnType<typeof redundant>, sidecar: Sidecar) {
  join(sidecar, nodes[0]);
  nodes[0].track(LOCAL, "new", { http_req_cnt: 1 });
  let delayMs = 0;
  for (; nodes[0].read(CLUSTER, "new", "http_req_cnt") === 0 && delayMs < 20_000; delayMs += 50)
    wait(50);
  return delayMs;
}

const lives = (localMs: number, clusterMs: number, store = STORE) => [
  table(LOCAL, store, { expireMs: localMs }),
  table(CLUSTER, store, { expireMs: clusterMs }),
];

test.for([600_000, 0])("alone and with no memory, sums flow at once, with expire %i", (ms) => {
  const fleet = redundant(lives(ms, ms), 1);
  fleet.count();
  fleet.leave();
  const fresh = fleet.world.addSidecar();
  expect(delayAfterReturn(fleet, fresh)).toBeLessThan(700);
  // A node with no traffic of its own is not held either.
  fleet.join(fresh, fleet.nodes[1]);
  expect(isInSync(fresh)).toEqual([true, true]);
});

test.for([600_000, 0])("one of a pair with no memory holds under traffic, with expire %i", (ms) => {
  const { world, nodes, count, leave, join, wait } = redundant(lives(ms, ms).toReversed());
  count();
  leave();
  const fresh = world.addSidecar();
  join(fresh, nodes[0]);
  for (let round = 0; round < 5; round++) {
    count();
    wait(900);
    expect(isInSync(fresh)).toEqual([false]);
  }
});

test("a life that `set` gave is no sign of another sidecar", () => {
  const fleet = redundant(lives(60_000, 600_000), 1);
  const { away, count, leave } = fleet;
  count();
  fleet.wait();
  const summed = away.engine.catalog.tables[0] as SummedTable;
  summed.keepUntil(1, away.now() + 300_000, away.now());
  leave();
  expect(delayAfterReturn(fleet, away)).toBe(50);
});

test("sums wait for the last node when conn_cur has a cluster table with a longer expire", () => {
  const { nodes, away, count, leave, join } = redundant(
    lives(60_000, 600_000, `${STORE} conn_cur`),
  );
  leave();
  count();
  join(away, nodes[0]);
  expect(isInSync(away)).toEqual([false]);
});

test("a tag written into a cluster table is not taken, even after a reload", () => {
  const { nodes, away, count, leave, join, readings, wait } = redundant(TABLES, 1);
  count();
  leave();
  nodes[0].set(CLUSTER, "k", { gpt0: 7 });
  nodes[0].reload();
  wait(1000);
  join(away, ...nodes);
  expect(isInSync(away)).toEqual([true, true, true]);
  expect(readings(CLUSTER, "gpt0").slice(1)).toEqual([0, 0]);
});

test("a ban that was lifted in the outage's first moment stays lifted", () => {
  const { world, nodes, away, count, join, readings, wait } = redundant();
  nodes[0].set(LOCAL, "k", { gpt0: 1 });
  wait();
  world.sidecars.shift();
  for (const node of nodes) node.hangUp(away);
  nodes[0].set(LOCAL, "k", { gpt0: 0 });
  wait(2000);
  nodes[1].track(LOCAL, "other", { http_req_cnt: 1 });
  join(away, ...nodes);
  count();
  wait();
  expect(readings(CLUSTER, "gpt0")).toEqual([0, 0, 0]);
});

test("a repeat that arrives after we ask for a second lesson is no live update", () => {
  const { away } = redundant();
  const [link] = away.engine.links;
  const { node, resync, peerTables } = link;
  resync.learning.on("asked");
  const state = { node, resync, hasTimedUpdates: true };
  const inbox = new Inbox(1, peerTables.definitions[0], { ...state, updated() {} });
  const kinds: string[] = [];
  inbox.binding = { ...IGNORED, report: (_entry, { kind }) => void kinds.push(kind) };
  const update = (id: number, ttlMs: number) =>
    inbox.update(id, Object.assign(new Entry(), { ttlMs }), away.now());
  update(5, 1000);
  inbox.lessonRequested();
  update(5, UNTIMED);
  update(6, UNTIMED);
  expect(kinds).toEqual(["lesson", "undated", "live"]);
});

const ORDERS = [
  [0, 1, 2],
  [2, 1, 0],
];

test.for([LOCAL, BANS].flatMap((name) => ORDERS.map((order) => ({ name, order }))))(
  "a ban in $name that was lifted meanwhile stays lifted, in the order $order",
  ({ name, order }) => {
    const { nodes, away, leave, join, readings, wait } = redundant();
    const read = name === LOCAL ? CLUSTER : BANS;
    nodes[0].set(name, "k", { gpt0: 1 });
    nodes[0].set(name, "older", { gpt0: 1 });
    leave();
    nodes[0].set(name, "k", { gpt0: 0 });
    wait();
    const seen = nodes.map((node) => valuesOn(node, read, "gpt0"));
    for (const at of order) join(away, nodes[at]);
    expect(isInSync(away)).toEqual([true, true, true]);
    nodes[0].set(name, "k", {});
    wait();
    expect(seen.map((values) => [...values])).toEqual([[0], [0], [0]]);
    expect(readings(name, "gpt0")[0]).toBe(0);
  },
);

test.for(ORDERS)("of two changes made meanwhile the later stands: %i %i %i", (order) => {
  const { nodes, away, leave, join, wait } = redundant();
  leave();
  nodes[0].set(LOCAL, "k", { gpt0: 1 });
  wait();
  nodes[2].set(LOCAL, "k", { gpt0: 2 });
  wait();
  const seen = nodes.map((node) => valuesOn(node, CLUSTER, "gpt0"));
  for (const at of order) join(away, nodes[at]);
  expect(isInSync(away)).toEqual([true, true, true]);
  expect(seen.map((values) => [...values])).toEqual([[2], [2], [2]]);
});

test("a ban that neither sidecar saw beats the other's older copy", () => {
  const { world, nodes, away, count, leave, join, readings, wait } = redundant();
  leave();
  count();
  leave();
  nodes[0].set(LOCAL, "k", { gpt0: 1 });
  wait();
  expect(world.sidecars).toEqual([]);
  join(away, ...nodes);
  expect(readings(CLUSTER, "gpt0")).toEqual([1, 1, 1]);
});

test("a node that restarted with no sidecar at hand lifts no shared ban", () => {
  const { nodes, away, leave, join, readings, wait } = redundant(TABLES, 1);
  nodes[0].set(BANS, "k", { gpt0: 1 });
  leave();
  nodes[0].restart();
  wait(6000);
  nodes[0].set(BANS, "k", {});
  join(away, ...nodes);
  expect(readings(BANS, "gpt0")).toEqual([1, 1, 1]);
});

test("a node that asks for a lesson is not kept waiting", () => {
  const { nodes, away, count, leave, join, readings } = redundant();
  count();
  leave();
  count();
  leave();
  join(away, nodes[1]);
  const held = updatesTo(nodes[1]);
  nodes[0].restart();
  join(away, nodes[0]);
  expect(readings(LOCAL, "http_req_cnt")[0]).toBe(1);
  expect(held).toEqual([]);
});

test("a count that was reset meanwhile stays reset", () => {
  const { nodes, away, count, leave, join, readings } = redundant(pair("http_req_cnt"));
  count();
  leave();
  nodes[0].set(LOCAL, "k", { http_req_cnt: 0 });
  join(away, ...nodes);
  expect(isInSync(away)).toEqual([true, true, true]);
  expect(readings(LOCAL, "http_req_cnt")).toEqual([0, 1, 1]);
  expect(readings(CLUSTER, "http_req_cnt")).toEqual([2, 2, 2]);
});
