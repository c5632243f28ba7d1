import { expect, test } from "vitest";
import { PairScenario } from "./pair-scenario.js";
import { failuresOf } from "./seeds.js";

test("a pair shows no dip and no stale tag as either returns", { timeout: 0 }, async () => {
  expect(await failuresOf("pair", 10, (seed) => new PairScenario(seed), [176, 219])).toBe("");
});
