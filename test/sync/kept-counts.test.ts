import { expect, test } from "vitest";
import { KEPT } from "../../src/sync/fleet/fleet.js";
import type { SummedTable } from "../../src/sync/store/summed-table.js";
import { StoredSidecar } from "../simulation/site.js";
import { World } from "../simulation/world.js";
import { CLUSTER, LOCAL, pair } from "./fleet.js";

const COUNT = "http_req_cnt";
const HOUR_MS = 3_600_000;
const FORGET_AFTER_MS = 2000;

function keeping(store = COUNT, expireMs = HOUR_MS) {
  const world = new World();
  const sidecar = StoredSidecar.add(world, { keepCounts: true, forgetAfterMs: FORGET_AFTER_MS });
  const tables = pair(store, { expireMs });
  const [reader, ...pods] = [0, 1, 2].map(() => world.addNode(tables, { version: "3.2" }));
  world.settle(6000);
  const wait = (spanMs = 500) => world.clock.advance(spanMs);
  const read = (cell = COUNT, key = "k") => reader.read(CLUSTER, key, cell);
  const table = () => sidecar.table("/t") as SummedTable;
  return { world, sidecar, tables, pods, wait, read, table };
}

test("a kept rate decays as it would have", () => {
  const { pods, wait, read } = keeping("http_req_rate(10000)");
  pods[0].track(LOCAL, "k", { http_req_rate: 100 });
  wait(1000);
  pods[0].evict(LOCAL, "k");
  pods[0].track(LOCAL, "k", { http_req_rate: 2 });
  wait(1000);
  expect(read("http_req_rate")).toBe(102);
  wait(13_000);
  expect(Math.abs(Number(read("http_req_rate")) - 51)).toBeLessThanOrEqual(2);
  wait(7000);
  expect(read("http_req_rate")).toBe(0);
});

test("pods that come and go leave one part per key", () => {
  const { world, tables, wait, read, table } = keeping();
  for (let count = 0; count < 20; count++) {
    const pod = world.addNode(tables);
    wait();
    pod.track(LOCAL, "k", { [COUNT]: 5 });
    wait();
    pod.cutOff();
  }
  wait(2 * FORGET_AFTER_MS);
  expect([read(), table().parts.rows.count]).toEqual([100, 1]);
});

test("a crash while counts are being kept counts none twice", () => {
  const { sidecar, pods, wait, read, table } = keeping();
  const keys = Array.from({ length: 1500 }, (_, at) => `${at}`);
  for (const key of keys) pods[0].track(LOCAL, key, { [COUNT]: 10 });
  wait();
  pods[0].cutOff();
  const { engine } = sidecar;
  const work = engine.work.bind(engine);
  let moved = 0;
  engine.work = (nowMs) => {
    const dueMs = work(nowMs);
    moved ||= table().parts.holdings.get(KEPT)?.ends.size ?? 0;
    if (moved === 0 || !sidecar.isRunning) return dueMs;
    sidecar["commit"]();
    sidecar.kill();
    return dueMs;
  };
  wait(2 * FORGET_AFTER_MS);
  expect(moved).toSatisfy((count) => count > 0 && count < keys.length);
  sidecar.start();
  pods[0].mend();
  wait(10_000);
  expect(new Set(keys.map((key) => read(COUNT, key)))).toEqual(new Set([10]));
});

test("a node that has returned takes nothing more off the kept counts", () => {
  const { sidecar, pods, wait, read } = keeping();
  pods[0].track(LOCAL, "k", { [COUNT]: 100 });
  wait();
  for (const pod of pods) pod.cutOff();
  wait(2 * FORGET_AFTER_MS);
  pods[1].mend();
  wait(2000);
  sidecar.kill();
  pods[1].track(LOCAL, "k", { [COUNT]: 70 });
  sidecar.start();
  wait(8000);
  expect(read()).toBe(170);
});

test("a node that returns after more than a day counts once", () => {
  const { world, sidecar, pods, wait, read } = keeping(COUNT, 72 * HOUR_MS);
  pods[0].track(LOCAL, "k", { [COUNT]: 100 });
  wait();
  pods[0].cutOff();
  wait(2 * FORGET_AFTER_MS);
  sidecar.kill();
  world.clock.advance(25 * HOUR_MS);
  sidecar.start();
  wait();
  pods[0].mend();
  wait(8000);
  expect(read()).toBe(100);
});

test.for([
  { banMs: 10_000, countMs: undefined, then: 0 },
  { banMs: 600_000, countMs: 2000, then: 1 },
])("a later set leaves the end of a ban of $banMs ms alone", async ({ banMs, countMs, then }) => {
  const { sidecar, pods, wait, read } = keeping(`gpt0 gpc0 ${COUNT}`);
  pods[0].track(LOCAL, "k", { [COUNT]: 1 });
  await sidecar.set("/t", "k", { gpt0: 1 }, banMs);
  await sidecar.set("/t", "k", { gpc0: 1 }, countMs);
  wait(5000);
  expect(read("gpt0")).toBe(1);
  wait(6000);
  expect(read("gpt0")).toBe(then);
});

test("a forgotten node's old ban is no change when it returns", () => {
  const { pods, wait, read } = keeping(`gpt0 ${COUNT}`);
  pods[0].track(LOCAL, "k", { [COUNT]: 1 }, { gpt0: 1 });
  wait();
  pods[1].track(LOCAL, "k", { [COUNT]: 1 }, { gpt0: 2 });
  wait();
  pods[0].cutOff();
  pods[0].track(LOCAL, "k", { [COUNT]: 1 });
  wait(2 * FORGET_AFTER_MS);
  pods[0].mend();
  wait(2000);
  expect(read("gpt0")).toBe(2);
});
