import { expect, test } from "vitest";
import { failuresOf } from "./seeds.js";
import { SitesScenario } from "./sites-scenario.js";

test("sites agree with the model after healing, and fall quiet", { timeout: 0 }, async () => {
  expect(await failuresOf(15, (seed) => new SitesScenario(seed))).toEqual([]);
});
