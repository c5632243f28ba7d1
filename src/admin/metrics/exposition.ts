/** Prometheus's text format. The only module that imports prom-client. */
import { Registry, type Metric } from "prom-client";
import type { Family } from "./family.js";

export function expose(families: readonly Family[]): Promise<string> {
  const registry = new Registry();
  for (const family of families) {
    // A registry asks a metric only for these two, though its types admit only its own classes.
    const metric = { name: family.name, get: () => family };
    registry.registerMetric(metric as unknown as Metric);
  }
  return registry.metrics();
}
