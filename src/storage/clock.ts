/**
 * The engine's clock runs on from one start to the next, so stored deadlines need no conversion.
 * While stickd runs it is monotonic. This works out how far to move it for the time spent down.
 */
import { readFileSync } from "node:fs";
import { uptime } from "node:os";
import type { ClockReading } from "../records/format.js";

export interface SystemClock {
  /** Monotonic, from any origin. */
  elapsedMs(): number;
  read(): ClockReading;
}

export function systemClock(): SystemClock {
  const bootId = readBootId();
  return {
    elapsedMs: () => performance.now(),
    read: () => ({ wallMs: Date.now(), uptimeMs: uptime() * 1000, bootId }),
  };
}

function readBootId(): string {
  try {
    return readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim();
  } catch {
    return "";
  }
}

/**
 * Within one boot the uptime tells, whatever was done to the wall clock. Across boots only the wall
 * clock can, and one that went backwards counts as no time at all.
 */
export function downtimeMs(before: ClockReading, now: ClockReading): number {
  const isSameBoot =
    now.bootId !== "" && now.bootId === before.bootId && now.uptimeMs >= before.uptimeMs;
  return Math.max(0, isSameBoot ? now.uptimeMs - before.uptimeMs : now.wallMs - before.wallMs);
}

/** Whether the wall clock was set between the readings, so that the earlier one would mislead. */
export function hasStepped(before: ClockReading, now: ClockReading): boolean {
  return Math.abs(now.wallMs - before.wallMs - (now.uptimeMs - before.uptimeMs)) > 2000;
}
