/** The clock that versions are read from: the engine's own, plus an offset that only ever rises. */
export interface VersionClock {
  offsetMs: number;
}

/**
 * Until the time of day is known. It is longer than any `expire`, so that a change from before the
 * engine's clock began still has a version above 0.
 */
export const FIRST_OFFSET_MS = 2 ** 33;
