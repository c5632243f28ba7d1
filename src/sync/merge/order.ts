/**
 * Which write wins.
 *
 * Every tag, shared entry and clear has a version: when it was made, on one clock. That goes for a
 * node's change, an operator's, an import's and another site's alike. The higher version stands.
 */
import type { VersionClock } from "../fleet/clock.js";
import { UNTIMED } from "../../protocol/entry.js";

/** Of an entry in which nothing was ever set. Any change beats it. */
export const NEVER_SET = 1;

/** Between equal versions `tie` decides, which must come out the same at every site. */
export function wins(version: number, heldVersion: number, tie = 0): boolean {
  return (version - heldVersion || tie) > 0;
}

/** For a change that is made now. It beats what it replaces, whatever the clocks say. */
export function nextVersion(clock: VersionClock, nowMs: number, heldVersion: number): number {
  return Math.max(nowMs + clock.offsetMs, heldVersion + 1);
}

/** For a change that a node made at `madeMs`. Only one of the past can lose. */
export function versionOf(
  clock: VersionClock,
  madeMs: number,
  nowMs: number,
  heldVersion: number,
): number {
  if (madeMs >= nowMs) return nextVersion(clock, nowMs, heldVersion);
  return Math.max(NEVER_SET, madeMs + clock.offsetMs);
}

/** A node renews an entry when it changes it, so what is left of its life dates the change. */
export function madeAt(ttlMs: number, expireMs: number, nowMs: number): number {
  return ttlMs === UNTIMED || expireMs === 0 ? nowMs : Math.min(nowMs, nowMs + ttlMs - expireMs);
}
