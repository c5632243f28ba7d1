/** How the engine, which has no logger, tells the operator something. */
import { escapeText } from "./protocol/text.js";

export interface Notice {
  readonly level: "info" | "warn" | "error";
  /** Stable, and listed in the docs. */
  readonly code: string;
  /** Fixed text; what varies is in `fields`. */
  readonly message: string;
  /** Peer and table names are strangers' bytes, one character per byte. */
  readonly fields: Readonly<Record<string, string | number>>;
}

export type Notify = (notice: Notice) => void;

/** Makes the fields safe to print. */
export function escapeFields(fields: Notice["fields"]): Notice["fields"] {
  return Object.fromEntries(
    Object.entries(fields).map(([name, value]) => [
      name,
      typeof value === "string" ? escapeText(value) : value,
    ]),
  );
}

const QUIET_MS = 60_000;
const MAX_LINES_PER_CODE = 100;

/**
 * For notices that a peer can cause at will. Counts them all, and lets each distinct one through once
 * a minute. Each code has its own share of the log, so that a flood of one hides no other.
 */
export class Throttle {
  readonly counts = new Map<string, number>();
  private readonly seen = new Map<string, Set<string>>();
  private resetMs = -Infinity;

  constructor(private readonly notify: Notify) {}

  pass(notice: Notice): void {
    const { code, level, fields } = notice;
    if (level !== "info") this.counts.set(code, (this.counts.get(code) ?? 0) + 1);
    const seen = this.seen.get(code) ?? new Set();
    if (seen.size >= MAX_LINES_PER_CODE) return;
    const id = Object.values(fields).join(" ");
    if (seen.has(id)) return;
    this.seen.set(code, seen.add(id));
    this.notify(notice);
  }

  advance(nowMs: number): void {
    if (nowMs < this.resetMs) return;
    this.seen.clear();
    this.resetMs = nowMs + QUIET_MS;
  }
}
