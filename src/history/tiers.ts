/** The three lengths of bucket, and how long each is kept. Times are of the day, and days are UTC's. */

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;

export const STEPS = ["minute", "hour", "day"] as const;
export type Step = (typeof STEPS)[number];

export interface Tier {
  readonly step: Step;
  readonly stepMs: number;
  readonly keptMs: number;
  /** So much shares a file, and is dropped together. */
  readonly fileMs: number;
  /** The tier that it is made of. */
  readonly finer?: Tier;
}

export const MINUTES: Tier = { step: "minute", stepMs: MINUTE_MS, keptMs: DAY_MS, fileMs: HOUR_MS };
export const HOURS: Tier = {
  step: "hour",
  stepMs: HOUR_MS,
  keptMs: 31 * DAY_MS,
  fileMs: DAY_MS,
  finer: MINUTES,
};
export const DAYS: Tier = {
  step: "day",
  stepMs: DAY_MS,
  keptMs: 366 * DAY_MS,
  fileMs: 8 * DAY_MS,
  finer: HOURS,
};

/** The finest first. */
export const TIERS = [MINUTES, HOURS, DAYS];

/** From the start of their bucket. They are dropped on the hour, so this leaves one to spare. */
export const KEYS_KEPT_MS = 7 * DAY_MS - HOUR_MS;

export function floorTo(timeMs: number, stepMs: number): number {
  return Math.floor(timeMs / stepMs) * stepMs;
}
