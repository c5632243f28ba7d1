import { expect, onTestFinished, test, vi } from "vitest";
import { EventLoopDelay } from "../../src/admin/metrics/event-loop.js";
import { Histogram } from "../../src/admin/metrics/histogram.js";
import { fleet, LOCAL, pair } from "../sync/fleet.js";

test("a histogram's buckets are cumulative, in seconds, and include their bound", () => {
  const histogram = new Histogram();
  for (const durationMs of [0, 1, 2, 59_997]) histogram.observe(durationMs);
  const { values } = histogram.family("x", "");
  const samples = values.map(({ metricName, labels, value }) => [labels.le ?? metricName, value]);
  expect(Object.fromEntries(samples)).toMatchObject({
    "0.001": 2,
    "0.002": 3,
    "10": 3,
    "+Inf": 4,
    stickd_x_sum: 60,
    stickd_x_count: 4,
  });
});

test("the longest stall shows for a minute, whoever reads it, and then fades", () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "Date"] });
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks());
  let stalledMs = 0;
  vi.spyOn(performance, "now").mockImplementation(() => Date.now() + stalledMs);
  const delay = new EventLoopDelay();
  const maxAfter = (waitMs: number) => {
    vi.advanceTimersByTime(waitMs);
    return delay.families()[1].values[0].value;
  };
  expect(maxAfter(59_000)).toBe(0);
  stalledMs = 300;
  expect([maxAfter(100), maxAfter(60_000), maxAfter(60_000)]).toEqual([0.3, 0.3, 0]);
});

test("propagation is sampled per batch and node, and counts the wait for a slow one", () => {
  const { world, engine, nodes, wait } = fleet([pair("gpc0"), pair("gpc0")], {}, { capacity: 20 });
  const samples: number[] = [];
  engine.onPropagated = (arrivedMs) => samples.push(world.clock.nowMs - arrivedMs);
  const count = () => (nodes[0].track(LOCAL, "k", { gpc0: 1 }), wait(10));
  count();
  wait(5000);
  expect(samples.splice(0)).toEqual([0, 0]);

  nodes[1].stall("down", 2000);
  for (let i = 0; i < 50; i++) count();
  wait(2000);
  // Its link took 20 updates, in 200 ms, and the next one waited for the rest of the stall.
  expect(samples.splice(0).filter(Boolean)).toEqual([expect.closeTo(1800, -2)]);
  count();
  expect(samples).toEqual([0, 0]);
});
