/**
 * Tells two live nodes under one name from a reload. Both displace an open connection, but a
 * process that was reloaded away never calls again.
 */
import type { Address } from "./address.js";

/** Rivals call again within seconds, so a minute without that is the end of a clash. */
export const RIVALRY_MEMORY_MS = 60_000;
const MAX_REMEMBERED = 16;
// Containers behind one address can share a pid. One process also displaces itself when a link
// loses its close, but that takes a 5 s timeout each time and seldom repeats.
const SELF_DISPLACEMENTS = 4;

export const CLASH_MESSAGE = "two live nodes share this name and displace each other";

/** Two live nodes under one name. */
export interface Clash {
  readonly addresses: readonly string[];
  /** What to do about it, in words. */
  readonly fix: string;
  /** Since one last displaced the other. */
  readonly ageMs: number;
}

interface Rival {
  readonly name: string | undefined;
  readonly remote: Address;
}

export function fixFor(one: Rival, other: Rival): string {
  if (one.name !== other.name) return "add {peer} to --node-name";
  if (one.remote.host === other.remote.host) {
    return "give each its own localpeer, since --node-name cannot tell them apart at one address";
  }
  return "give each its own localpeer, or start stickd with --node-name '{peer}@{address}'";
}

/** The history of one name. A process is named by its host and pid. */
export class Rivalry {
  #displaced: { process: string; atMs: number }[] = [];
  #reportedMs = -Infinity;

  /** Notes that one caller displaced another. True if both are alive. */
  displace(older: string, newer: string, nowMs: number): boolean {
    const recent = this.#displaced.filter(({ atMs }) => nowMs - atMs < RIVALRY_MEMORY_MS);
    this.#displaced = [...recent, { process: older, atMs: nowMs }].slice(-MAX_REMEMBERED);
    const returns = this.#displaced.filter(({ process }) => process === newer).length;
    return returns >= (older === newer ? SELF_DISPLACEMENTS : 1);
  }

  /** True at most once a minute. */
  takeReport(nowMs: number): boolean {
    if (nowMs - this.#reportedMs < RIVALRY_MEMORY_MS) return false;
    this.#reportedMs = nowMs;
    return true;
  }
}
