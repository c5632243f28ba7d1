/** The callers that were turned away lately, so that a wrong name does not look like silence. */
import { CLOSE_MESSAGES, type CloseReason } from "../protocol/errors.js";

/** HAProxy calls again within seconds, so one that is not heard for this long has gone. */
const MEMORY_MS = 600_000;
/** At either limit, the one that called longest ago is dropped. */
const MAX_LISTED = 64;
// So that one host with many names leaves room to list the others.
const MAX_LISTED_PER_HOST = 8;

/** The name and details are strangers' bytes, one character per byte. */
export interface RefusedCaller extends CloseReason {
  readonly host: string;
  /** Absent if it was refused before it gave one. */
  readonly name?: string;
  readonly message: string;
  readonly count: number;
  /** Since the last time. */
  readonly ageMs: number;
}

interface Refusal extends Omit<RefusedCaller, "message" | "ageMs"> {
  readonly atMs: number;
}

export class RefusedCallers {
  /** The latest first, one for each host, name and code. */
  #refusals: Refusal[] = [];

  add(host: string, name: string | undefined, { code, details }: CloseReason, nowMs: number): void {
    const recent = this.#recent(nowMs);
    const ofHost = recent.filter((each) => each.host === host);
    const same = ofHost.find((each) => each.name === name && each.code === code);
    const dropped = same ?? ofHost.at(MAX_LISTED_PER_HOST - 1);
    const latest = { host, name, code, details, count: (same?.count ?? 0) + 1, atMs: nowMs };
    this.#refusals = [latest, ...recent.filter((each) => each !== dropped)].slice(0, MAX_LISTED);
  }

  /** What was wrong with this caller has been put right. */
  admitted(host: string, name: string): void {
    this.#refusals = this.#refusals.filter(
      (each) => each.host !== host || (each.name ?? name) !== name,
    );
  }

  list(nowMs: number): RefusedCaller[] {
    return this.#recent(nowMs).map(({ atMs, ...refusal }) => ({
      ...refusal,
      message: CLOSE_MESSAGES[refusal.code],
      ageMs: nowMs - atMs,
    }));
  }

  #recent(nowMs: number): Refusal[] {
    return this.#refusals.filter(({ atMs }) => nowMs - atMs < MEMORY_MS);
  }
}
