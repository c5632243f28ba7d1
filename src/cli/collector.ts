/** Sets V8's garbage collector up for the daemon, whose data is all outside the heap. */
import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from "node:v8";
import { onEveryBeat } from "../beat.js";

const MAX_GROWTH_BYTES = 2 << 20;
const LARGE_HEAP_BYTES = 64 << 20;

/** Small enough for V8 to put it among the young. */
const FILLER_BYTES = 32 << 10;
/** Outside the function, or the compiler would leave it out. */
const filler: { last?: unknown[] } = {};

/** Must come before the rest of the code is loaded, which would grow the heap. */
export function keepHeapSmall(): void {
  // Little lives past one turn, and a young generation that stays small is collected sooner.
  setFlagsFromString("--semi-space-growth-factor=1");
  limitGarbage();
  // The loop would wait for helper threads that a busy machine has taken off their cores.
  setFlagsFromString("--no-parallel-scavenge");
}

/**
 * V8's default lets garbage reach three times what is live. With much less than half that, growing
 * tables set off one full collection of a small heap after another. A large one, which only very
 * many tables make, gets less. Less still would have V8 mark it in steps of 50 ms.
 */
function limitGarbage(): void {
  let percent = 0;
  const follow = (): void => {
    const wanted = getHeapStatistics().used_heap_size < LARGE_HEAP_BYTES ? 150 : 90;
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`);
  };
  follow();
  onEveryBeat(follow);
}

/**
 * Node allocates a buffer for every read from a socket, and V8 collects by the growth of its own heap,
 * which updates do not touch. Left alone, tens of megabytes of dead buffers pile up and then set off a
 * full collection. A minor one frees them in a millisecond. (`onread` would reuse one buffer, but Node
 * has it neither for accepted sockets nor for TLS over them.)
 */
export function collectBuffersEarly(): void {
  let leastBytes = Infinity;
  onEveryBeat(() => {
    const bytes = getHeapStatistics().external_memory;
    leastBytes = Math.min(leastBytes, bytes);
    if (bytes - leastBytes < MAX_GROWTH_BYTES) return;
    fillYoungGeneration();
    leastBytes = bytes;
  });
}

/**
 * Leaves it to V8 to start the minor collection. One that is asked for while V8 marks the heap in the
 * background has it finish all that marking on the spot, which takes 25 ms.
 */
function fillYoungGeneration(): void {
  const young = getHeapSpaceStatistics().find((space) => space.space_name === "new_space");
  for (let left = young?.space_available_size ?? 0; left >= 0; left -= FILLER_BYTES)
    filler.last = new Array<unknown>(FILLER_BYTES / 8);
}
