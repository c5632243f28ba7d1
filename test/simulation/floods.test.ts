import { expect, test } from "vitest";
import { FloodScenario } from "./flood-scenario.js";
import { failuresOf } from "./seeds.js";

test("counts and bans outlast floods and pods, and end on time", { timeout: 0 }, async () => {
  expect(await failuresOf("floods", 30, (seed) => new FloodScenario(seed))).toBe("");
});
