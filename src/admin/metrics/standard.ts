/** prom-client's `process_*` and `nodejs_*` metrics, which ready-made dashboards expect. */
import { collectDefaultMetrics, Registry } from "prom-client";

/**
 * Its event-loop monitor cannot be left out, and would wake an idle process every 10 ms. So it is
 * given the longest period of a timer, and its metrics are dropped for stickd's own.
 */
const NEVER_MS = 2 ** 31 - 1;

/** Also the gauges whose names end in `_total`, which promtool rejects. Each is a sum of another. */
const LEFT_OUT = /^nodejs_(eventloop_lag_|active_\w+_total$)/;

/** What this starts cannot be stopped, so call it once, and only in a process of stickd's own. */
export function standardMetrics(): Registry {
  const register = new Registry();
  collectDefaultMetrics({ register, eventLoopMonitoringPrecision: NEVER_MS });
  for (const { name } of register.getMetricsAsArray()) {
    if (LEFT_OUT.test(name)) register.removeSingleMetric(name);
  }
  return register;
}
