/** Durations, counted from the start. */
import { Histogram } from "prom-client";
import { PREFIX } from "./family.js";

const BOUNDS_SECONDS = [0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

export function durations(name: string, help: string): Histogram {
  return new Histogram({ name: PREFIX + name, help, buckets: BOUNDS_SECONDS, registers: [] });
}
