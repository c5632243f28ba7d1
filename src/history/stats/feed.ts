import { onEveryBeat } from "../../beat.js";
import type { Stats } from "./stats.js";

/** Gives `stats` a slice on every beat, and one in each turn while more waits. Returns what stops that. */
export function feedStats(stats: Stats, now: () => number): () => void {
  let next: NodeJS.Immediate | undefined;
  const slice = (): void => {
    next = stats.work(now()) ? setImmediate(slice) : undefined;
  };
  const stopBeat = onEveryBeat(() => {
    if (!next) slice();
  });
  return () => {
    stopBeat();
    clearImmediate(next);
  };
}
