import * as fc from "fast-check";
import { expect, test } from "vitest";
import { countedLimit, merge, overOf, summaryOf } from "../../src/history/bucket.js";
import { decodeLine, encodeLine } from "../../src/history/lines.js";
import { Tally } from "../../src/history/tally.js";

const value = fc.oneof(...[120, 3000, 2 ** 32 - 1].map((max) => fc.integer({ min: 1, max })));
const minutes = fc.array(fc.array(value, { minLength: 1, maxLength: 150, size: "max" }), {
  minLength: 1,
  maxLength: 4,
});

/** Each key gets to its value in two steps, and then falls. */
function bucketOf(values: number[]) {
  const tally = new Tally(String);
  const levels = values.map((own, row) => tally.offer(row, 0, Math.ceil(own / 2)));
  values.forEach((own, row) => tally.offer(row, tally.offer(row, levels[row], own), 1));
  return tally.bucket();
}

test("percentiles are under 5% high and never low, and the rest is exact", () => {
  const holds = (all: number[][], limit: number) => {
    const merged = merge(all.map(bucketOf));
    const { bucket } = decodeLine(encodeLine({ id: "t", timeMs: 0, bucket: merged }, true).trim());
    expect(bucket).toEqual(merged);
    const sorted = all.flat().sort((a, b) => a - b);
    const summary = summaryOf(bucket);
    expect(summary.max).toBe(sorted.at(-1));
    expect(summary.keys).toBe(Math.max(...all.map(({ length }) => length)));
    for (const share of [50, 90, 99] as const) {
      const exact = sorted[Math.ceil((share * sorted.length) / 100) - 1];
      expect(summary[`p${share}`]).toBeGreaterThanOrEqual(exact);
      expect(summary[`p${share}`]).toBeLessThanOrEqual(exact <= 100 ? exact : 1.05 * exact);
    }
    const counted = countedLimit(limit);
    expect(counted).toBeGreaterThanOrEqual(limit / 1.05);
    const most = Math.max(...all.map((own) => own.filter((each) => each > counted).length));
    expect(overOf(bucket, limit)).toBe(summary.max > limit ? most : 0);
  };
  fc.assert(fc.property(minutes, value, holds), { seed: 16, numRuns: 200 });
});

test("round limits are counted exactly", () => {
  const round = [0, 1, 37, 100, 125, 150, 250, 750, 1000, 1500, 20_000, 125_000, 4_200_000_000];
  expect(round.map(countedLimit)).toEqual(round);
  expect([101, 1024, 2048].map(countedLimit)).toEqual([100, 1000, 2000]);
});
