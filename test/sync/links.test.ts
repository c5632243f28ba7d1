import { describe, expect, test } from "vitest";
import { Engine } from "../../src/sync/engine.js";
import { DEFAULT_ENGINE_OPTIONS } from "../../src/sync/fleet/options.js";
import { Outbox } from "../../src/sync/link/outbox.js";
import { Clock } from "../simulation/clock.js";
import { EngineEnd, Pipe } from "../simulation/wire.js";
import { CLUSTER, fleet, LOCAL, pair, table, updatesTo } from "./fleet.js";

const COUNTS = pair("gpc0");

test("a stalled node delays no other, and is later sent each key once", () => {
  const { nodes, wait } = fleet([COUNTS, COUNTS], {}, { capacity: 20 });
  const [quick, slow] = nodes;
  const updates = updatesTo(slow);
  slow.stall("down", 4000);
  for (let count = 1; count <= 100; count++) {
    for (let key = 0; key < 10; key++) quick.track(LOCAL, `${key}`, { gpc0: 1 });
    wait(3);
    expect(quick.read(CLUSTER, "9", "gpc0")).toBe(count);
  }
  expect(slow.connections[0].down.queue).toHaveLength(20);
  wait(4000);
  expect(updates).toHaveLength(30);
  expect(slow.read(CLUSTER, "9", "gpc0")).toBe(100);
});

describe("update IDs", () => {
  test("ours wrap at 2^32, and are still matched with their acknowledgements", () => {
    const pipe = new Pipe(
      new Clock(),
      () => 1,
      () => undefined,
    );
    const outbox = new Outbox(new EngineEnd(pipe, 10, true), () => expect.unreachable());
    outbox.sent = outbox.acknowledged = 2 ** 32 - 2;
    const sender = outbox.open(1, COUNTS[1]);
    const settled: number[] = [];
    for (const update of [1, 2, 3]) {
      sender.send();
      outbox.whenAcknowledged(() => settled.push(update));
    }
    const ids = [2 ** 32 - 1, 0, 1];
    expect(pipe.queue).toMatchObject(ids.map((updateId) => ({ message: { updateId } })));
    ids.forEach((id, at) => {
      outbox.acknowledge(id);
      expect(settled).toHaveLength(at + 1);
    });
  });

  test.for([0, 2 ** 31 - 2, 2 ** 32 - 2])("a repeat renews no lifetime, from ID %i", (firstId) => {
    const { world, nodes, wait } = fleet([COUNTS], {}, { firstId });
    const keys = ["a", "b", "c", "d"];
    const endMs = world.clock.nowMs + 60_000;
    nodes[0].cut(20_000);
    for (const key of keys) nodes[0].track(LOCAL, key, { gpc0: 1 });
    wait(21_000);
    for (const key of keys) expect(nodes[0].find(CLUSTER, key)?.endMs).toBeCloseTo(endMs, -2);
  });

  test.for([0, 2 ** 31 + 5])("a learned entry is never acknowledged, from ID %i", (firstId) => {
    const { world, nodes } = fleet([COUNTS], {}, { firstId });
    nodes[0].track(LOCAL, "k", { gpc0: 1 });
    world.settle();
    const events: string[] = [];
    world.trace = (line) => events.push(line);
    nodes[0].reload();
    world.settle();
    expect(events.filter((line) => line.includes(`-> stickd1 ${LOCAL} k`))).toHaveLength(1);
    expect(events.filter((line) => line.endsWith("<- stickd1 ack"))).toEqual([]);
  });
});

describe("lessons", () => {
  test("a long one ends within 2 s, and the rest follows", () => {
    const { world, nodes, wait } = fleet([COUNTS], {}, { capacity: 100, delayMs: () => 100 });
    const [node] = nodes;
    const held = (name: string) => node.process.table(name)!.live(world.clock.nowMs).length;
    for (let key = 0; key < 5000; key++)
      node.process.table(LOCAL)!.touch(`${key}`, world.clock.nowMs);
    node.process.flush();
    wait(3000);
    node.restart(0);
    wait(2200);
    expect(node.process.state).toBe("inSync");
    expect(held(CLUSTER)).toBeLessThan(5000);
    world.settle();
    expect([held(LOCAL), held(CLUSTER)]).toEqual([5000, 5000]);
  });

  test.for([
    ["a known node", true, "restart", "inSync"],
    ["a new node", true, "join", "inSync"],
    ["a known node, without relaying", false, "restart", "seeksTeacher"],
  ] as const)("%s is answered finished only if stickd relays", ([, relay, event, state]) => {
    const { world, nodes, wait } = fleet([COUNTS], { relay });
    if (event === "restart") nodes[0].restart();
    else world.addNode(COUNTS);
    wait(1000);
    expect(world.nodes.at(-1)!.process.state).toBe(state);
  });

  test("a node that started long before it could connect has its counts added", () => {
    const { world, nodes, wait, readings } = fleet([COUNTS, COUNTS]);
    nodes[0].track(LOCAL, "k", { gpc0: 10 });
    nodes[1].track(LOCAL, "k", { gpc0: 20 });
    wait();
    nodes[0].restart(8000);
    nodes[0].track(LOCAL, "k", { gpc0: 1 });
    world.settle();
    expect([readings("gpc0", LOCAL), readings("gpc0")]).toEqual([
      [11, 20],
      [31, 31],
    ]);
  });

  test("a node that lifts a ban as it reconnects keeps what it counts meanwhile", () => {
    const { world, nodes, wait, readings } = fleet([pair("gpt0 gpc0")], {}, { delayMs: () => 20 });
    nodes[0].set(LOCAL, "k", { gpt0: 1, gpc0: 5 });
    wait(100);
    nodes[0].cut(0);
    nodes[0].set(LOCAL, "k", { gpt0: 0 });
    wait(50);
    nodes[0].track(LOCAL, "k", { gpc0: 1 });
    world.settle();
    expect([readings("gpt0", LOCAL), readings("gpc0", LOCAL)]).toEqual([[0], [6]]);
  });

  test("a rate with the old counts and a new start replaces the part", () => {
    const { nodes, wait, readings } = fleet([pair("conn_rate(10000)", { expireMs: 600_000 })]);
    nodes[0].track(LOCAL, "k", { conn_rate: 100 });
    wait(5000);
    nodes[0].track(LOCAL, "k", {});
    wait();
    nodes[0].restart(100);
    nodes[0].track(LOCAL, "k", { conn_rate: 100 });
    wait(9000);
    expect(readings("conn_rate")).toEqual([100]);
  });

  test("a peer of version 2.0 is summed, restored, and zeroed when a key ends", () => {
    const { world, nodes, wait, readings } = fleet(
      [COUNTS, COUNTS],
      {},
      { hasTimedUpdates: false },
    );
    for (const node of nodes) node.track(LOCAL, "k", { gpc0: 10 });
    wait(30_000);
    nodes[0].restart();
    world.settle();
    expect([readings("gpc0", LOCAL), readings("gpc0")]).toEqual([
      [10, 10],
      [20, 20],
    ]);
    wait(30_000);
    expect(readings("gpc0")).toEqual([0, 0]);
  });

  test("an older entry of a shared table does not replace a newer one", () => {
    const bans = [table("/bans", "gpt0")];
    const { world, nodes, wait, readings } = fleet([bans, bans]);
    nodes[0].cut(9000);
    nodes[0].set("/bans", "k", { gpt0: 1 });
    wait(5000);
    nodes[1].set("/bans", "k", { gpt0: 2 });
    world.settle();
    expect(readings("gpt0", "/bans")).toEqual([2, 2]);
  });
});

test("a lesson of the peer's own entries is acknowledged, also a partial one", () => {
  const clock = new Clock();
  const pipe = new Pipe(
    clock,
    () => 1,
    () => undefined,
  );
  const end = new EngineEnd(pipe, 10, true);
  const engine = new Engine(DEFAULT_ENGINE_OPTIONS, () => undefined, Math.random);
  end.listener = engine.connect("peer", "test", end, 0);
  const update = { tableId: 4, definition: COUNTS[0], key: "k", ttlMs: 5000, words: [1] };
  end.receive([{ kind: "update", updateId: 7, serverKey: undefined, ...update }], 0);
  end.receive([{ kind: "partial" }], 0);
  engine.work(0);
  expect(pipe.queue.map(({ message }) => message)).toEqual([
    { kind: "resync" },
    { kind: "confirm" },
    { kind: "ack", tableId: 4, updateId: 7 },
  ]);
});

test("without relay, a node that stickd lost still has what its mesh gave it", () => {
  const bans = [table("/bans", "gpt0")];
  const { world, nodes, wait, readings } = fleet([bans, bans], { relay: false });
  const [a, b] = nodes;
  a.set("/bans", "older", { gpt0: 1 });
  wait(1000);
  a.cut(3000);
  // The mesh brings the ban to the other node.
  for (const node of [b, a]) node.set("/bans", "k", { gpt0: 1 });
  wait(1000);
  a.set("/bans", "k", { gpt0: 0 });
  world.settle();
  expect(readings("gpt0", "/bans")[0]).toBe(0);
});
