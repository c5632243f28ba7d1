import { expect, test } from "vitest";
import { Scenario } from "./scenario.js";
import { failuresOf } from "./seeds.js";
import { setUp } from "./setup.js";

test("cluster tables are the sum of the local tables through faults", { timeout: 0 }, async () => {
  const failures = await failuresOf(50, (seed) => {
    const setup = setUp(seed);
    return { ...setup, run: () => new Scenario(setup).run() };
  });
  expect(failures).toEqual([]);
});
