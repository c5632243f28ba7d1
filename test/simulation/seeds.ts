/**
 * SIMULATION_SEED=N runs one seed and prints every event. SIMULATION_RUNS=N runs seeds 1 to N, and
 * prints how many failed and which excuses were used. SIMULATION_SHOWN=N shows N failures of each kind.
 */
import { Fault, tally } from "./ledger/excuses.js";
import type { World } from "./world.js";

const { SIMULATION_SEED, SIMULATION_RUNS, SIMULATION_SHOWN = "3" } = process.env;

interface Run {
  readonly world: World;
  readonly ledger: { readonly used: ReadonlyMap<string, number> };
  run(): unknown;
  /** Says more about a failure than its message does. */
  explain?(error: unknown): Promise<string>;
}

export const print = (line: string) => void process.stdout.write(`${line}\n`);

export const kindOf = (error: unknown) => (error instanceof Fault ? error.kind : "error");

function listed(counts: Map<string, number>) {
  const lines = [...counts].sort((a, b) => b[1] - a[1]).map(([name, n]) => `${n} ${name}`);
  return lines.join(", ") || "none";
}

/** Returns the first failures of each kind. `pinned` are seeds that reach rare orders of events. */
export async function failuresOf(
  name: string,
  runs: number,
  setUp: (seed: number) => Run,
  pinned: number[] = [],
) {
  const first = Array.from({ length: Number(SIMULATION_RUNS ?? runs) }, (_, at) => at + 1);
  const seeds = SIMULATION_SEED ? [Number(SIMULATION_SEED)] : [...new Set([...first, ...pinned])];
  const failures: string[] = [];
  const [kinds, excuses] = [new Map<string, number>(), new Map<string, number>()];
  for (const seed of seeds) {
    const scenario = setUp(seed);
    const { world, ledger } = scenario;
    if (SIMULATION_SEED) world.trace = print;
    try {
      await scenario.run();
    } catch (error) {
      if (SIMULATION_SEED && !(error instanceof Fault)) throw error;
      tally(kinds, kindOf(error));
      if (kinds.get(kindOf(error))! > Number(SIMULATION_SHOWN)) continue;
      const story = await scenario.explain?.(error);
      failures.push(
        `SIMULATION_SEED=${seed}: ${story ?? `at ${world.clock.nowMs} ms, ${String(error)}`}`,
      );
    }
    for (const [excuse, count] of ledger.used) tally(excuses, excuse, count);
  }
  if (SIMULATION_RUNS ?? SIMULATION_SEED) {
    const failed = [...kinds.values()].reduce((sum, count) => sum + count, 0);
    print(`${name}: ${failed} of ${seeds.length} fail: ${listed(kinds)}`);
    print(`${name}: excuses used: ${listed(excuses)}`);
  }
  if (failures.length === 0 && kinds.size > 0) return listed(kinds);
  return failures.join("\n");
}
