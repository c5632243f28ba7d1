/** How the engine, which has no logger, tells the operator something. */
import { escapeText } from "../protocol/text.js";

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
const MAX_REMEMBERED = 1000;

/** Lets each distinct notice through once a minute, for those that an update can cause. */
export class Throttle {
  private readonly seen = new Set<string>();
  private resetMs = -Infinity;

  constructor(private readonly notify: Notify) {}

  pass(notice: Notice): void {
    const id = `${notice.code} ${Object.values(notice.fields).join(" ")}`;
    if (this.seen.has(id) || this.seen.size >= MAX_REMEMBERED) return;
    this.seen.add(id);
    this.notify(notice);
  }

  advance(nowMs: number): void {
    if (nowMs < this.resetMs) return;
    this.seen.clear();
    this.resetMs = nowMs + QUIET_MS;
  }
}
