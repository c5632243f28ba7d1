/** One timer for all regular chores, since most of an idle process's cost is being woken. */

export const BEAT_MS = 100;

const chores = new Set<() => void>();
let timer: NodeJS.Timeout | undefined;

/** Runs `chore` every `BEAT_MS`, without keeping the process alive. Returns a function that stops it. */
export function onEveryBeat(chore: () => void): () => void {
  chores.add(chore);
  timer ??= setInterval(() => chores.forEach((each) => each()), BEAT_MS).unref();
  return () => {
    chores.delete(chore);
    if (chores.size > 0) return;
    clearInterval(timer);
    timer = undefined;
  };
}
