/** Counts durations from the start, without prom-client, which is not loaded before a scrape. */
import { PREFIX, type Family } from "./family.js";

const BOUNDS_MS = [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, Infinity];

export class Histogram {
  private readonly counts = new Float64Array(BOUNDS_MS.length);
  private sumMs = 0;

  observe(durationMs: number): void {
    let bucket = 0;
    while (durationMs > BOUNDS_MS[bucket]) bucket++;
    this.counts[bucket]++;
    this.sumMs += durationMs;
  }

  family(shortName: string, help: string): Family {
    const name = PREFIX + shortName;
    let count = 0;
    const buckets = BOUNDS_MS.map((boundMs, bucket) => ({
      metricName: `${name}_bucket`,
      labels: { le: boundMs === Infinity ? "+Inf" : String(boundMs / 1000) },
      value: (count += this.counts[bucket]),
    }));
    const values = [
      ...buckets,
      { metricName: `${name}_sum`, labels: {}, value: this.sumMs / 1000 },
      { metricName: `${name}_count`, labels: {}, value: count },
    ];
    return { name, type: "histogram", help, values };
  }
}
