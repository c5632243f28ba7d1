/** Spreads long work over turns of the event loop. */
import { setImmediate as nextTurn } from "node:timers/promises";

const SLICE_MS = 2;

/** Runs the steps, and lets the peers have a turn between two of them now and then. */
export async function paced<T>(steps: Generator<undefined, T, void>): Promise<T> {
  for (let untilMs = performance.now() + SLICE_MS; ;) {
    const step = steps.next();
    if (step.done) return step.value;
    if (performance.now() < untilMs) continue;
    await nextTurn();
    untilMs = performance.now() + SLICE_MS;
  }
}
