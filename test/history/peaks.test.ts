// What counts as a key's highest value in a minute, and what must not.
import { describe, expect } from "vitest";
import { HOUR_MS } from "../../src/history/tiers.js";
import { DEFAULT_ENGINE_OPTIONS, Door, Engine } from "../../src/sync/index.js";
import { Dice } from "../simulation/clock.js";
import { Broadcast, StoredSidecar } from "../simulation/site.js";
import { World } from "../simulation/world.js";
import { test } from "../support/index.js";
import { CLUSTER, LOCAL, pair, table } from "../sync/fleet.js";
import { attach, RATE, rig, START_MS, STORE } from "./rig.js";

const SLOW = pair(`conn_cur ${RATE}(${HOUR_MS})`, { expireMs: HOUR_MS });

describe.for([
  ["sums are sent", pair(STORE)],
  ["no node reads the sums", [table(LOCAL, STORE)]],
] as const)("while %s", ([, given]) => {
  const tables = [...given];
  const ask = (history: Awaited<ReturnType<typeof rig>>["history"], field: string) => {
    const [{ table: own }] = history.series();
    return history.summarize(own, field, history.minuteMs, Infinity);
  };

  test("a burst and a moment's connections show after they are over", async ({ scope }) => {
    const { nodes, hit, wait, tick, history } = await rig(scope, { tables });
    hit("k", 30, 0);
    hit("k", 12, 1);
    // Both arrive in one turn, so the sum of 7 is never worked out for sending.
    nodes[0].set(LOCAL, "k", { conn_cur: 3 });
    wait();
    nodes[1].set(LOCAL, "k", { conn_cur: 4 });
    nodes[0].set(LOCAL, "k", { conn_cur: 0 });
    wait();
    nodes[1].set(LOCAL, "k", { conn_cur: 0 });
    wait(5000);
    hit("k", 1);
    await tick();
    expect(ask(history, RATE)).toMatchObject({ keys: 1, p50: 42, max: 42 });
    expect(ask(history, "conn_cur")).toMatchObject({ keys: 1, max: 7 });
  });

  test("a rate is read as it was at the report, however late", async ({ scope }) => {
    const { hit, wait, tick, history } = await rig(scope, { tables });
    hit("k", 1, 1);
    hit("k", 9, 0);
    wait(10_000);
    await tick();
    expect(ask(history, RATE)?.max).toBe(10);
  });
});

test.for([1, 2, 3])(
  "peaks are those that the nodes add up to, seed %i",
  async (seed, { scope }) => {
    const dice = new Dice(seed);
    const { nodes, wait, latest } = await rig(scope, { nodes: 3, tables: pair(`${RATE}(1000)`) });
    const peaks = new Map<string, number>();
    for (let step = 0; step < 300; step++) {
      const key = `k${dice.between(1, 8)}`;
      dice.pick(nodes).track(LOCAL, key, { [RATE]: dice.between(1, 40) });
      wait(1);
      const sum = nodes.reduce((total, node) => total + Number(node.read(LOCAL, key, RATE)), 0);
      peaks.set(key, Math.max(peaks.get(key) ?? 0, sum));
      wait(dice.between(1, 150));
    }
    const { keys, top } = await latest();
    expect(keys).toBe(peaks.size);
    // Each node rounds its own part down.
    for (const { key, value } of top) expect([0, 1, 2]).toContain(value - peaks.get(key)!);
  },
);

test("an open connection is active in every minute, a fading rate is not", async ({ scope }) => {
  const { nodes, hit, latest, nextMinute } = await rig(scope, { tables: SLOW });
  for (const node of nodes) node.set(LOCAL, "k", { conn_cur: 2 });
  hit("k", 50);
  await nextMinute();
  await nextMinute();
  expect(await latest("conn_cur")).toMatchObject({ keys: 1, max: 4, top: [{ key: "k" }] });
  expect(await latest(RATE)).toMatchObject({ keys: 0, max: 0, top: [] });
  nodes[0].set(LOCAL, "k", { conn_cur: 0 });
  nodes[1].cutOff();
  await nextMinute();
  expect((await latest("conn_cur")).keys).toBe(0);
});

test("a key that expires and returns counts once, and its row's heir apart", async ({ scope }) => {
  const { hit, wait, latest } = await rig(scope, { tables: pair(STORE, { expireMs: 3000 }) });
  for (const [key, requests] of [
    ["a", 20],
    ["b", 5],
    ["a", 7],
    ["b", 9],
  ] as const) {
    hit(key, requests);
    wait(8000);
  }
  const top = [
    { key: "a", value: 20 },
    { key: "b", value: 9 },
  ];
  expect(await latest()).toMatchObject({ keys: 2, p50: 9, max: 20, top });
});

test("the ten heaviest are kept, through evictions and a clear", async ({ scope }) => {
  const { hit, latest, sidecar } = await rig(scope, { engine: { maxEntries: 5 } });
  for (let n = 0; n < 30; n++) hit(`k${(n * 7) % 30}`, 1 + ((n * 7) % 30));
  const door = new Door(sidecar.engine);
  door.clear(door.tables, undefined, sidecar.now());
  hit(`\x1b[2J ${"\\".repeat(20)}`, 1);
  const { keys, top } = await latest();
  expect(keys).toBeGreaterThanOrEqual(30);
  expect(top).toEqual(Array.from({ length: 10 }, (_, n) => ({ key: `k${29 - n}`, value: 30 - n })));
});

test("a key is escaped, and a long one is cut between escapes", async ({ scope }) => {
  const { hit, latest } = await rig(scope, { tables: pair(STORE, { keySize: 300 }) });
  hit(`a${"\xff".repeat(200)}`, 1);
  expect((await latest()).top[0].key).toMatch(/^a(\\xFF){31}\.\.\.[0-9a-f]{8}$/);
});

test("long keys that begin alike stay apart", async ({ scope }) => {
  const { hit, latest, ask } = await rig(scope, { tables: pair(STORE, { keySize: 300 }) });
  const whole = "x".repeat(128);
  for (const [at, ending] of ["", "1", "2"].entries()) hit(whole + ending, 5 - at);
  const top = [{ key: whole, value: 5 }, { value: 4 }, { value: 3 }];
  expect((await latest()).top).toMatchObject(top);
  expect((await ask({ step: "hour" })).buckets).toMatchObject([{ top }]);
});

test("kept counts are not counted twice", async ({ scope }) => {
  const tables = [table(LOCAL, `http_req_cnt ${RATE}(${HOUR_MS})`), table(CLUSTER, "gpc0")];
  const { nodes, wait, latest } = await rig(scope, { tables, engine: { keepCounts: true } });
  const count = (node: number, n: number) => {
    nodes[node].track(LOCAL, "k", { [RATE]: n, http_req_cnt: n });
    wait();
  };
  count(1, 1);
  count(0, 40);
  nodes[0].evict(LOCAL, "k");
  count(0, 1);
  expect((await latest()).max).toBe(42);
});

test("resyncs, the disk and an operator invent no traffic", async ({ scope }) => {
  const world = new World();
  const sidecar = StoredSidecar.add(world);
  const first = await attach(scope, world, sidecar, {});
  const nodes = [world.addNode(SLOW), world.addNode(SLOW)];
  world.settle();
  for (const node of nodes) node.track(LOCAL, "k", { [RATE]: 20 });
  world.clock.advance(500);
  nodes[0].restart();
  world.settle();
  nodes[0].track(LOCAL, "k", { [RATE]: 1 });
  world.clock.advance(5000);
  expect(await first.latest()).toMatchObject({ keys: 1, max: 41 });
  await first.nextMinute();
  nodes[0].reload();
  nodes[1].restart();
  world.settle();
  await sidecar.set("/t", "other", { [RATE]: 99 });
  expect((await first.latest()).keys).toBe(0);
  await first.history.stop();

  sidecar.kill();
  // As in a real start, history is there before the disk is read.
  const engine = (sidecar.engine = new Engine(
    DEFAULT_ENGINE_OPTIONS,
    () => {},
    world.dice.fraction,
  ));
  const second = await attach(scope, world, sidecar, { dataDir: first.dataDir });
  Object.assign(sidecar, { newEngine: () => engine }).start();
  world.settle();
  expect((await second.ask()).buckets.map(({ max }) => max)).toEqual([41, 0]);
});

test("a restart within the minute counts no key twice, and misses none", async ({ scope }) => {
  const { world, sidecar, nodes, hit, wait, history, dataDir } = await rig(scope, { tables: SLOW });
  hit("a", 30);
  hit("b", 2);
  await history.stop();
  sidecar.isRunning = false;
  const heir = world.addSidecar();
  const { latest } = await attach(scope, world, heir, { dataDir });
  for (const node of nodes) {
    node.peers = [heir];
    node.cut(1);
  }
  world.settle();
  hit("b", 1, 1);
  hit("c", 5);
  wait(100);
  expect(await latest()).toMatchObject({ time: new Date(START_MS).toISOString(), keys: 3, p50: 5 });
});

test("a site sees the others' traffic, and takes none from joining", async ({ scope }) => {
  const world = new World();
  const redis = new Broadcast(world);
  const near = redis.addSite();
  const far = redis.addSite(5000);
  const { latest, nextMinute } = await attach(scope, world, near, {});
  const nodes = [near, far].map((site) => world.addNode(SLOW, { peers: [site] }));
  world.settle(3000);
  nodes[0].track(LOCAL, "both", { [RATE]: 3 });
  nodes[1].track(LOCAL, "both", { [RATE]: 4 });
  nodes[1].track(LOCAL, "far", { [RATE]: 2 }, { conn_cur: 1 });
  world.clock.advance(500);
  expect(await latest()).toMatchObject({ keys: 2, p50: 2, max: 7 });
  await nextMinute();
  expect((await latest("conn_cur")).top).toEqual([{ key: "far", value: 1 }]);

  const joiner = await attach(scope, world, redis.addSite(), {});
  world.clock.advance(5000);
  expect((await joiner.latest()).keys).toBe(0);
  expect((await joiner.latest("conn_cur")).keys).toBe(1);
});

test("fields past the limit are left out, with a warning", async ({ scope }) => {
  const { ask, sidecar } = await rig(scope, { tables: pair("gpc_rate(20,1000)") });
  expect((await ask({ field: "gpc15_rate" })).fields).toHaveLength(16);
  expect(sidecar.notices.map(({ code }) => code)).toContain("HISTORY_LEFT_OUT");
});
