// What a process has used, as Linux accounts for it, and the statistics of repeated runs.
import { readdirSync, readFileSync } from "node:fs";
import { Scope } from "../support/scope.js";

/** Of all its threads, in user and kernel mode. */
export function cpuSeconds(pid: number): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((task) =>
    parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, "latin1")),
  );
  return nanoseconds.reduce((sum, each) => sum + each, 0) / 1e9;
}

export function residentBytes(pid: number): number {
  return 1024 * Number(/^VmRSS:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, "latin1"))![1]);
}

export interface Usage {
  cpuSeconds: number;
  wallSeconds: number;
  grownBytes: number;
}

export async function usageOf(pid: number, work: () => Promise<unknown>): Promise<Usage> {
  const before = { cpu: cpuSeconds(pid), bytes: residentBytes(pid), ms: performance.now() };
  await work();
  return {
    cpuSeconds: cpuSeconds(pid) - before.cpu,
    wallSeconds: (performance.now() - before.ms) / 1000,
    grownBytes: residentBytes(pid) - before.bytes,
  };
}

export function percentOfCore({ cpuSeconds, wallSeconds }: Usage): number {
  return (100 * cpuSeconds) / wallSeconds;
}

export function quantile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(share * (values.length - 1) + 0.5)];
}

/** Runs with a scope of its own, and stops all that it started. */
export async function scoped<T>(run: (scope: Scope) => Promise<T>): Promise<T> {
  const scope = new Scope();
  try {
    return await run(scope);
  } finally {
    await scope.close();
  }
}

/** One figure of one run. */
export interface Figure {
  name: string;
  value: number;
  atLeast?: number;
  atMost?: number;
}

export interface Work {
  title: string;
  run(keys: number): Promise<Figure[]>;
}
