/** The clock that versions are read from: the engine's own, plus an offset that only ever rises. */
export interface VersionClock {
  offsetMs: number;
}

/**
 * For a sidecar without Redis. It is longer than any `expire`, so that a change from before the
 * engine's clock began still has a version above 0. With Redis all sites share a larger one.
 */
export const LONE_OFFSET_MS = 2 ** 33;
