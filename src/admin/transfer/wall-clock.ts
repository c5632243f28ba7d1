/** Relates the engine's monotonic clock to the time of day. */
import type { Running } from "../tables/table-commands.js";

/** Two readings differ by rounding and scheduling. More than this means that the clock was set. */
const STEP_MS = 250;

const offsets = new WeakMap<object, number>();

/** What to add to an engine time. It stays the same, so an unchanged entry gives the same line. */
export function wallOffsetMs(running: Running): number {
  const measuredMs = Date.now() - running.now();
  const knownMs = offsets.get(running.engine) ?? Infinity;
  if (Math.abs(measuredMs - knownMs) <= STEP_MS) return knownMs;
  offsets.set(running.engine, measuredMs);
  return measuredMs;
}
