/** A history's buckets on an even grid, so that one which is absent stays a gap. */
import type { Bucket, History } from "../data/answers.js";

export interface Slot {
  readonly atMs: number;
  /** Absent where stickd was not running. */
  readonly bucket?: Bucket;
}

/** More than stickd keeps at any step, for a span that was written by hand. */
const MAX_SLOTS = 2000;

export function timelineOf({ buckets, from, to, stepMs }: History): Slot[] {
  const byStep = new Map(buckets.map((each) => [Math.floor(Date.parse(each.time) / stepMs), each]));
  const last = Math.max(Math.ceil(Date.parse(to) / stepMs) - 1, ...byStep.keys());
  const first = Math.max(Math.floor(Date.parse(from) / stepMs), last - MAX_SLOTS);
  return Array.from({ length: last - first + 1 }, (_, at) => ({
    atMs: (first + at) * stepMs,
    bucket: byStep.get(first + at),
  }));
}
