import { expect, test } from "vitest";
import type { ClockReading } from "../../src/records/format.js";
import { CLUSTER, LOCAL, pair, table } from "../sync/fleet.js";
import { boot, later, reboot, tableOf } from "./boot.js";
import { MemoryDisk } from "./memory-disk.js";

const MINUTE = 60_000;
const YEAR = 365 * 24 * 60 * MINUTE;
const TABLES = [
  table("/bans", "gpt0", { expireMs: 10 * MINUTE }),
  table("/forever", "gpt0", { expireMs: 0 }),
  ...pair(`conn_cur http_req_rate(${MINUTE})`, { expireMs: 10 * MINUTE, isRecvOnly: true }),
];

/** Bans for ten minutes, steps the wall clock, is killed, and starts again with an empty node. */
async function outage(stepMs: number, restart: (killed: ClockReading) => ClockReading) {
  const disk = new MemoryDisk();
  const first = await boot(disk);
  const [old] = first.addNodes(TABLES);
  old.set("/bans", "k", { gpt0: 1 });
  old.set("/forever", "k", { gpt0: 1 });
  old.track(LOCAL, "k", { http_req_rate: 100, conn_cur: 3 });
  const countedMs = first.storage.now();
  await first.save();
  first.machine.wallMs += stepMs;
  await first.save();
  const run = await boot(disk.crashed(), restart(first.clock.read()));
  const loadedBans = tableOf(run.engine, "bans").size;
  const startMs = run.storage.now();
  const [node] = run.addNodes(TABLES);
  const leftMs = (node.find("/bans", "k")?.endMs ?? startMs) - startMs;
  expect(node.read("/forever", "k", "gpt0")).toBe(1);
  return {
    node,
    ageMs: run.storage.now() - countedMs,
    loadedBans,
    secondsLeft: Math.round(leftMs / 1000),
  };
}

const sameBoot = (downMs: number, stepMs: number) => (killed: ClockReading) => ({
  ...later(killed, downMs),
  wallMs: killed.wallMs + downMs + stepMs,
});

const nextBoot = (downMs: number, stepMs: number) => (killed: ClockReading) => ({
  ...sameBoot(downMs, stepMs)(killed),
  uptimeMs: 9000,
  bootId: "second",
});

test.for([
  ["no step", 0, sameBoot(MINUTE, 0), 540],
  ["a reboot", 0, nextBoot(MINUTE, 0), 540],
  ["a step forward while running", YEAR, sameBoot(MINUTE, 0), 540],
  ["a step back while running", -YEAR, sameBoot(MINUTE, 0), 540],
  ["a step forward while running, then a reboot", YEAR, nextBoot(MINUTE, 0), 540],
  ["a step back while running, then a reboot", -YEAR, nextBoot(MINUTE, 0), 540],
  ["a step forward while down", 0, sameBoot(MINUTE, YEAR), 540],
  ["a step back while down", 0, sameBoot(MINUTE, -YEAR), 540],
  ["a step back across a reboot", 0, nextBoot(MINUTE, -YEAR), 600],
  ["a step forward across a reboot, which is a long outage", 0, nextBoot(MINUTE, YEAR), 0],
] as const)("a ten-minute ban after a minute down and %s", async ([, stepMs, restart, seconds]) => {
  expect((await outage(stepMs, restart)).secondsLeft).toBe(seconds);
});

test.for([0, MINUTE, -MINUTE])(
  "a step of %i ms across a restart does not put an absent node's change after a later one",
  async (stepMs) => {
    const disk = new MemoryDisk();
    const first = await boot(disk);
    const nodes = first.addNodes(TABLES, TABLES);
    const [present, absent] = nodes;
    absent.set("/bans", "old", { gpt0: 1 });
    await first.save();
    absent.cutOff();
    first.wait(1000);
    absent.set("/bans", "k", { gpt0: 1 });
    first.wait(10_000);
    present.set("/bans", "k", { gpt0: 2 });
    await first.save();
    first.machine.wallMs += stepMs;
    const { world } = await reboot(first, disk.crashed());
    absent.mend();
    world.settle();
    expect(nodes.map((node) => node.read("/bans", "k", "gpt0"))).toEqual([2, 2]);
  },
);

test("rates have decayed, and conn_cur is gone", async () => {
  const { node, ageMs } = await outage(0, sameBoot(1.5 * MINUTE, 0));
  const rate = Math.floor(100 * (2 - ageMs / MINUTE));
  expect(rate).toBeGreaterThan(40);
  for (const name of [LOCAL, CLUSTER]) {
    expect(node.read(name, "k", "http_req_rate")).toBe(rate);
    expect(node.read(name, "k", "conn_cur")).toBe(0);
  }
});

test("what ended meanwhile is gone before a node can connect", async () => {
  expect((await outage(0, sameBoot(11 * MINUTE, 0))).loadedBans).toBe(0);
});

test("an outage does not count as a node's absence", async () => {
  const disk = new MemoryDisk();
  const first = await boot(disk);
  first.addNodes(TABLES);
  await first.save();
  const run = await boot(disk, later(first.clock.read(), YEAR), { forgetAfterMs: MINUTE });
  run.wait(MINUTE - 1000);
  expect(run.codes()).toEqual([]);
  run.wait(2000);
  expect(run.codes()).toEqual(["NODE_FORGOTTEN"]);
});
