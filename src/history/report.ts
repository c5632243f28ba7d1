/** The answer to `show history`. */
import type { Archive } from "./archive.js";
import { countedLimit, overOf, summaryOf, topOf, type Heavy, type Summary } from "./bucket.js";
import { DAYS, floorTo, TIERS, type Step } from "./tiers.js";

export interface Question {
  readonly sinceMs: number;
  /** By default the finest that is kept for so long. */
  readonly step?: Step;
  readonly limit?: number;
  /** How many of each bucket's heaviest keys. All by default. */
  readonly top?: number;
}

export interface BucketView extends Summary {
  /** Its start. */
  readonly time: string;
  readonly top: Heavy[];
  /** How many keys were above the limit; of an hour or a day, in its worst minute. */
  readonly over?: number;
}

export interface LimitView {
  readonly value: number;
  /** `value`, or the round number just below it by which keys are counted. */
  readonly countedAbove: number;
  readonly mostKeys: number;
  /** How many had any. */
  readonly buckets: number;
  readonly first?: string;
  readonly last?: string;
}

export interface Report {
  readonly stepMs: number;
  readonly from: string;
  readonly to: string;
  /** Oldest first. One in which stickd did not run is left out. */
  readonly buckets: BucketView[];
  readonly limit?: LimitView;
}

const iso = (timeMs: number): string => new Date(timeMs).toISOString();

function limitOf(value: number, buckets: readonly BucketView[]): LimitView {
  const hit = buckets.filter(({ over = 0 }) => over > 0);
  return {
    value,
    countedAbove: countedLimit(value),
    mostKeys: Math.max(0, ...hit.map(({ over = 0 }) => over)),
    buckets: hit.length,
    first: hit.at(0)?.time,
    last: hit.at(-1)?.time,
  };
}

export function* reportOn(
  archive: Archive,
  id: string,
  { sinceMs, step, limit, top }: Question,
  nowMs: number,
): Generator<undefined, Report, void> {
  const tier = TIERS.find((own) => (step ? own.step === step : sinceMs <= own.keptMs)) ?? DAYS;
  const { stepMs } = tier;
  const fromMs = floorTo(nowMs - Math.min(sinceMs, tier.keptMs), stepMs);
  const buckets: BucketView[] = [];
  for (let timeMs = fromMs; timeMs <= nowMs; timeMs += stepMs) {
    const bucket = archive.bucketAt(id, tier, timeMs, top !== 0);
    if (!bucket) continue;
    buckets.push({
      time: iso(timeMs),
      ...summaryOf(bucket),
      top: top === 0 ? [] : topOf(bucket).slice(0, top),
      over: limit === undefined ? undefined : overOf(bucket, limit),
    });
    yield;
  }
  const span = { stepMs, from: iso(fromMs), to: iso(nowMs), buckets };
  return limit === undefined ? span : { ...span, limit: limitOf(limit, buckets) };
}
