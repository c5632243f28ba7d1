/**
 * Tells two live nodes under one name from a reload. Both displace an open connection, but a
 * process that was reloaded away never calls again.
 */

const MEMORY_MS = 60_000;
const MAX_REMEMBERED = 16;
// Containers behind one address can share a pid. One process also displaces itself when a link
// loses its close, but that takes a 5 s timeout each time and seldom repeats.
const SELF_DISPLACEMENTS = 4;

/** The history of one name. A process is named by its host and pid. */
export class Rivalry {
  #displaced: { process: string; atMs: number }[] = [];
  #reportedMs = -Infinity;

  /** Notes that one caller displaced another. True, at most once a minute, if both are alive. */
  displace(older: string, newer: string, nowMs: number): boolean {
    const recent = this.#displaced.filter(({ atMs }) => nowMs - atMs < MEMORY_MS);
    this.#displaced = [...recent, { process: older, atMs: nowMs }].slice(-MAX_REMEMBERED);
    const returns = this.#displaced.filter(({ process }) => process === newer).length;
    if (returns < (older === newer ? SELF_DISPLACEMENTS : 1)) return false;
    if (nowMs - this.#reportedMs < MEMORY_MS) return false;
    this.#reportedMs = nowMs;
    return true;
  }
}
