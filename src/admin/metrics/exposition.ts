/** Prometheus's text format. Nothing goes in prom-client's global registry, which a host program may use. */
import { setImmediate as nextTurn } from "node:timers/promises";
import { Counter, Gauge, Registry, type Histogram } from "prom-client";
import type { Family } from "./family.js";

/** After so many are set or written out, the peers get a turn. */
const SLICE_SERIES = 500;

function emptyMetric({ name, help, type, values }: Family, registry: Registry): Counter | Gauge {
  const labelNames = Object.keys(values.at(0)?.labels ?? {});
  const options = { name, help, labelNames, registers: [registry] };
  const metric = type === "counter" ? new Counter(options) : new Gauge(options);
  // A metric without labels begins with a series of 0, which no reading has given.
  if (labelNames.length === 0) metric.remove();
  return metric;
}

export async function expose(
  families: readonly Family[],
  histograms: readonly Histogram[],
): Promise<string> {
  const registry = new Registry();
  const texts: string[] = [];
  let series = 0;
  async function pause(): Promise<void> {
    series = 0;
    await nextTurn();
  }
  for (const family of families) {
    const metric = emptyMetric(family, registry);
    for (const { labels, value } of family.values) {
      if (series++ >= SLICE_SERIES) await pause();
      // Each series begins at 0, and a gauge's `set` would sort the label names every time.
      metric.inc(labels, value);
    }
    if (series + family.values.length >= SLICE_SERIES) await pause();
    texts.push(await registry.getSingleMetricAsString(family.name));
    series += family.values.length;
  }
  registry.clear();
  for (const histogram of histograms) registry.registerMetric(histogram);
  return [...texts, await registry.metrics()].join("\n\n");
}
