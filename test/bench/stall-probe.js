// Loaded into stickd by the benchmark. Logs each time that a 1 ms timer is kept waiting.
import process from "node:process";
import { performance } from "node:perf_hooks";
import { setInterval } from "node:timers";

let lastMs = performance.now();
setInterval(() => {
  const nowMs = performance.now();
  if (nowMs - lastMs > 3) process.stderr.write(`{"code":"STALL","ms":${nowMs - lastMs}}\n`);
  lastMs = nowMs;
}, 1).unref();
