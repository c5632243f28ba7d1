import { expect, onTestFinished, test, vi } from "vitest";
import { EventLoopDelay } from "../../src/admin/metrics/event-loop.js";
import { expose } from "../../src/admin/metrics/exposition.js";
import { family, type Reading } from "../../src/admin/metrics/family.js";
import { durations } from "../../src/admin/metrics/histogram.js";
import { fleet, LOCAL, pair } from "../sync/fleet.js";

test("a histogram's buckets are cumulative, in seconds, and include their bound", async () => {
  const histogram = durations("x", "X.");
  for (const seconds of [0, 0.001, 0.002, 59.997]) histogram.observe(seconds);
  expect((await expose([], [histogram])).split("\n")).toEqual(
    expect.arrayContaining([
      'stickd_x_bucket{le="0.001"} 2',
      'stickd_x_bucket{le="0.002"} 3',
      'stickd_x_bucket{le="10"} 3',
      'stickd_x_bucket{le="+Inf"} 4',
      "stickd_x_sum 60",
    ]),
  );
});

test("a large scrape gives the peers turns, and no reading makes no series", async () => {
  const many = Array.from({ length: 5000 }, (_, at): Reading => [{ peer: `lb${at}` }, at]);
  const families = [family("a", "A.", many), family("b", "B.", []), family("c_total", "C.", [])];
  let turns = 0;
  let next = setImmediate(function count() {
    turns++;
    next = setImmediate(count);
  });
  const text = await expose(families, []);
  clearImmediate(next);
  expect(turns).toBeGreaterThanOrEqual(5);
  expect(text.match(/^stickd_/gm)).toHaveLength(5000);
});

test("the longest stall shows for a minute, whoever reads it, and then fades", () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "Date"] });
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks());
  let stalledMs = 0;
  vi.spyOn(performance, "now").mockImplementation(() => Date.now() + stalledMs);
  const delay = new EventLoopDelay();
  const maxAfter = (waitMs: number) => {
    vi.advanceTimersByTime(waitMs);
    return delay.longest().values[0].value;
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
