/** What is known of one field in one minute, hour or day. A bucket never changes. */
import { binOf, eachBin, envelopeOf, highestIn, sumOf, totalOf, type Packed } from "./bins.js";

export const TOP_KEYS = 10;

export interface Heavy {
  /** With the escapes of `show table`. */
  readonly key: string;
  readonly value: number;
}

export interface Bucket {
  readonly max: number;
  /** Each key's highest value, once for every minute in which it was active. */
  readonly counts: Packed;
  /** Above any value, the most keys of any one minute. In a minute's bucket this is `counts`. */
  readonly busiest: Packed;
  /** `Heavy[]` as JSON, or empty: a day of objects for every series would slow the collector. */
  readonly top: string;
}

export interface Summary {
  /** Of more than a minute: those of its busiest. */
  readonly keys: number;
  readonly p50: number;
  readonly p90: number;
  readonly p99: number;
  readonly max: number;
}

export const EMPTY: Bucket = { max: 0, counts: "", busiest: "", top: "" };

export function topOf({ top }: Bucket): Heavy[] {
  return top ? (JSON.parse(top) as Heavy[]) : [];
}

/** The heaviest, each key once. */
export function packTop(all: readonly Heavy[]): string {
  const best = new Map<string, Heavy>();
  for (const heavy of all.toSorted((a, b) => b.value - a.value))
    if (best.size < TOP_KEYS && !best.has(heavy.key)) best.set(heavy.key, heavy);
  return best.size > 0 ? JSON.stringify([...best.values()]) : "";
}

/** Of different times. */
export function merge(buckets: readonly Bucket[], withTop = true): Bucket {
  if (buckets.length <= 1) return buckets.at(0) ?? EMPTY;
  return {
    max: Math.max(...buckets.map(({ max }) => max)),
    counts: sumOf(buckets.map(({ counts }) => counts)),
    busiest: envelopeOf(buckets.map(({ busiest }) => busiest)),
    top: withTop ? packTop(buckets.flatMap(topOf)) : "",
  };
}

/** Two looks at one minute, as from before and after a restart. They may share keys, so none are added. */
export function overlay(one: Bucket | undefined, other: Bucket): Bucket {
  if (!one) return other;
  const both = merge([one, other]);
  return { ...both, counts: both.busiest };
}

/** A percentile is the lowest value that so many of a hundred keys did not pass. */
export function summaryOf({ max, counts, busiest }: Bucket): Summary {
  const total = totalOf(counts);
  const summary = { keys: totalOf(busiest), p50: 0, p90: 0, p99: 0, max };
  let below = 0;
  eachBin(counts, (bin, count) => {
    if (100 * below < 99 * total) summary.p99 = bin;
    if (100 * below < 90 * total) summary.p90 = bin;
    if (100 * below < 50 * total) summary.p50 = bin;
    below += count;
  });
  for (const name of ["p50", "p90", "p99"] as const)
    summary[name] = Math.min(max, highestIn(summary[name]));
  return summary;
}

/** The limit by which keys are in fact counted: the same, or the round number just below it. */
export function countedLimit(limit: number): number {
  return highestIn(binOf(limit + 1) - 1);
}

/** The most keys of any one minute that were above the limit. */
export function overOf({ max, busiest }: Bucket, limit: number): number {
  return max > limit ? totalOf(busiest, binOf(limit + 1)) : 0;
}
