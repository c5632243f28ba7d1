/**
 * Keeps the daemon's garbage small. Node allocates a buffer for every read from a socket, and V8
 * collects by the growth of its own heap, which updates do not touch. Left alone, tens of megabytes of
 * dead buffers pile up and then set off a full collection. A minor one frees them in a millisecond.
 */
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { onEveryBeat } from "../beat.js";

const MAX_GROWTH_BYTES = 2 << 20;

export function collectBuffersEarly(): void {
  // By default the heap may reach four times what is live before a full collection.
  setFlagsFromString("--heap-growing-percent=50");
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
