/** Prometheus's text format. The only module that imports prom-client. */
import { setImmediate as nextTurn } from "node:timers/promises";
import { Registry, type Metric } from "prom-client";
import type { Family } from "./family.js";

/** After so many, the peers get a turn. */
const SLICE_SERIES = 1000;

export async function expose(families: readonly Family[]): Promise<string> {
  const registry = new Registry();
  const texts: string[] = [];
  let series = 0;
  for (const family of families) {
    if (series >= SLICE_SERIES) {
      series = 0;
      await nextTurn();
    }
    // A registry asks a metric only for these two, though its types admit only its own classes.
    const metric = { name: family.name, get: () => family };
    registry.registerMetric(metric as unknown as Metric);
    texts.push(await registry.getSingleMetricAsString(family.name));
    series += family.values.length;
  }
  return `${texts.join("\n\n")}\n`;
}
