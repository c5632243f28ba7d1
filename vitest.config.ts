import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

/** These take the most CPU, and run by `npm run test:long`. */
const LONG = [
  "test/compat/*.test.ts",
  "test/deploy/{autoscale,ingress}.test.ts",
  "test/e2e/{sites-join,transfer}.test.ts",
  "test/lint.test.ts",
  "test/peers/tls.test.ts",
  "test/scenarios/real.test.ts",
  "test/storage/{crash,upgrade}.test.ts",
];

export default defineConfig(({ mode }) => ({
  test: {
    include: mode === "long" ? LONG : ["test/**/*.test.ts"],
    exclude: mode === "long" ? [] : LONG,
    // Scenarios spend most of their time waiting for HAProxy's timers, not computing.
    maxWorkers: Math.max(4, availableParallelism()),
    maxConcurrency: 4,
    // Loading the source anew for every file would take a tenth of the time.
    isolate: false,
    // Long enough to fetch an HAProxy on first use. Each wait has a shorter limit of its own.
    testTimeout: 180_000,
    hookTimeout: 60_000,
  },
}));
