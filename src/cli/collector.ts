/** Sets V8's garbage collector up for the daemon, whose data is all outside the heap. */
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { onEveryBeat } from "../beat.js";

const MAX_GROWTH_BYTES = 2 << 20;

/** Must come before the rest of the code is loaded, which would grow the heap. */
export function keepHeapSmall(): void {
  // Little lives past one turn, and a young generation that stays small is collected sooner.
  setFlagsFromString("--semi-space-growth-factor=1");
  // The default lets garbage reach three times what is live. Much less, and growing tables set off
  // one full collection after another.
  setFlagsFromString("--heap-growing-percent=150");
  // The loop would wait for helper threads that a busy machine has taken off their cores.
  setFlagsFromString("--no-parallel-scavenge");
}

/**
 * Node allocates a buffer for every read from a socket, and V8 collects by the growth of its own heap,
 * which updates do not touch. Left alone, tens of megabytes of dead buffers pile up and then set off a
 * full collection. A minor one frees them in a millisecond.
 */
export function collectBuffersEarly(): void {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc") as (options: { type: "minor" }) => void;
  let leastBytes = Infinity;
  onEveryBeat(() => {
    const bytes = getHeapStatistics().external_memory;
    leastBytes = Math.min(leastBytes, bytes);
    if (bytes - leastBytes < MAX_GROWTH_BYTES) return;
    collect({ type: "minor" });
    leastBytes = bytes;
  });
}
