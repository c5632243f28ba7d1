/**
 * SIMULATION_SEED=N runs one seed and prints every event. SIMULATION_RUNS=N runs seeds 1 to N.
 */
import { expect, test } from "vitest";
import { Scenario } from "./scenario.js";
import { setUp } from "./setup.js";

const { SIMULATION_SEED, SIMULATION_RUNS = "50" } = process.env;

const seeds = SIMULATION_SEED
  ? [Number(SIMULATION_SEED)]
  : Array.from({ length: Number(SIMULATION_RUNS) }, (_, at) => at + 1);

function failureOf(seed: number) {
  const setup = setUp(seed);
  if (SIMULATION_SEED) setup.world.trace = (line) => process.stdout.write(`${line}\n`);
  try {
    new Scenario(setup).run();
    return [];
  } catch (error) {
    if (SIMULATION_SEED) throw error;
    const when = `write-to ${setup.writeTo}, at ${setup.world.clock.nowMs} ms`;
    return [`SIMULATION_SEED=${seed} (${when}): ${String(error)}`];
  }
}

test("cluster tables are the sum of the local tables through faults", { timeout: 0 }, () => {
  expect(seeds.flatMap(failureOf)).toEqual([]);
});
