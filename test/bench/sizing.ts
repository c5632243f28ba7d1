// The sizing rule for a pair under live traffic. `live` checks it against what it measures.

const BASE_CORES = 0.08;
const US_PER_UPDATE = 6;
const US_PER_WRITE = 30;
const US_PER_SUM = 0.3;

/** stickd batches for a millisecond per node, up to the default of `--max-delay`. */
const BATCH_MS_PER_NODE = 1;
const MAX_BATCH_MS = 20;

/** The share of a core, where each update changes a sum that every node is sent. */
export function predictedCores(nodes: number, updatesPerSecond: number): number {
  const batchMs = Math.min(MAX_BATCH_MS, nodes * BATCH_MS_PER_NODE);
  const writesPerSecond = nodes * Math.min(1000 / batchMs, updatesPerSecond);
  const sumsPerSecond = nodes * updatesPerSecond;
  const busyUs =
    updatesPerSecond * US_PER_UPDATE + writesPerSecond * US_PER_WRITE + sumsPerSecond * US_PER_SUM;
  return BASE_CORES + busyUs / 1e6;
}
