import { expect, test } from "vitest";
import { failuresOf } from "./seeds.js";
import { SitesScenario } from "./sites-scenario.js";

test("sites agree with the ledger after healing, and fall quiet", { timeout: 0 }, async () => {
  expect(
    await failuresOf(
      "sites",
      10,
      (seed) => new SitesScenario(seed),
      [77, 82, 125, 164, 196, 252, 279, 282, 294, 375, 447, 482],
    ),
  ).toBe("");
});
