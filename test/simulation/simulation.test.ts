import { expect, test } from "vitest";
import { Scenario } from "./scenario.js";
import { failuresOf } from "./seeds.js";

test("cluster tables are the sum of the local tables through faults", { timeout: 0 }, async () => {
  expect(await failuresOf("one sidecar", 30, (seed) => new Scenario(seed), [192, 444])).toBe("");
});
