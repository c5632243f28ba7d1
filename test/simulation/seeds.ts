/** SIMULATION_SEED=N runs one seed and prints every event. SIMULATION_RUNS=N runs seeds 1 to N. */
import type { World } from "./world.js";

const { SIMULATION_SEED, SIMULATION_RUNS } = process.env;

interface Run {
  readonly world: World;
  readonly writeTo: string;
  run(): unknown;
}

/** Returns a line for each seed that fails. `known` are later seeds that have found a fault. */
export async function failuresOf(runs: number, setUp: (seed: number) => Run, known: number[] = []) {
  const seeds = SIMULATION_SEED
    ? [Number(SIMULATION_SEED)]
    : Array.from({ length: Number(SIMULATION_RUNS ?? runs) }, (_, at) => at + 1).concat(known);
  const failures: string[] = [];
  for (const seed of seeds) {
    const scenario = setUp(seed);
    const { world, writeTo } = scenario;
    if (SIMULATION_SEED) world.trace = (line) => process.stdout.write(`${line}\n`);
    try {
      await scenario.run();
    } catch (error) {
      if (SIMULATION_SEED) throw error;
      const when = `write-to ${writeTo}, at ${world.clock.nowMs} ms`;
      failures.push(`SIMULATION_SEED=${seed} (${when}): ${String(error)}`);
    }
  }
  return failures;
}
