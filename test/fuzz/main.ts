// `npm run fuzz [-- TARGET... --seconds N --seed N --case N]`: gives the targets changed input until
// the time is up, and prints a command that replays each kind of failure.
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { scoped } from "../bench/measure.js";
import { replayCommand, runCase } from "./oracle.js";
import { TARGETS } from "./targets/index.js";
import { startWatchdog } from "./watchdog.js";

const PATIENCE_MS = 20_000;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: "string", default: "70" },
    seed: { type: "string", default: String(randomInt(1e9)) },
    case: { type: "string" },
  },
});
const names = positionals.length > 0 ? positionals : Object.keys(TARGETS);
const numbers = [values.seconds, values.seed, values.case ?? "0"];
const [seconds, seed, onlyCase] = numbers.map(Number);
if (
  seconds === 0 ||
  !numbers.every((text) => /^\d{1,9}$/.test(text)) ||
  !names.every((name) => Object.hasOwn(TARGETS, name))
) {
  const choices = Object.keys(TARGETS).join("|");
  console.error(`usage: npm run fuzz -- [${choices}]... [--seconds N] [--seed N] [--case N]`);
  process.exit(2);
}

function show(label: string, input: Buffer | string): void {
  console.log(label, typeof input === "string" ? JSON.stringify(input) : input.toString("hex"));
}

async function fuzz(name: string, folder: string, watch: (replay: string) => void) {
  const outcomes = new Map<string, number>();
  const failures = new Set<string>();
  const endMs = performance.now() + (1000 * seconds) / names.length;
  let index = 0;
  for (; performance.now() < endMs; index++) {
    const replay = replayCommand(name, seed, index);
    watch(replay);
    const outcome = await runCase(TARGETS[name], seed, index, folder).catch((error: Error) => {
      const kind = error.message.split("\n")[0].replace(/\d+/g, "").slice(0, 100);
      if (!failures.has(kind)) console.error(`\nFAILED: ${replay}\n${error.stack}\n`);
      failures.add(kind);
      process.exitCode = 1;
      return "FAILED";
    });
    outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
  }
  console.log(`${name}: ${index} cases`);
  for (const [outcome, count] of [...outcomes].sort((a, b) => b[1] - a[1]))
    console.log(`${String(count).padStart(9)}  ${outcome}`);
}

await scoped(async (scope) => {
  const folder = await scope.tempDir();
  const { watch, stop } = startWatchdog(PATIENCE_MS);
  scope.defer(stop);
  console.log(`seed ${seed}`);
  for (const name of names) {
    if (values.case === undefined) {
      await fuzz(name, folder, watch);
      continue;
    }
    watch(replayCommand(name, seed, onlyCase));
    console.log(await runCase(TARGETS[name], seed, onlyCase, folder, show));
  }
});
