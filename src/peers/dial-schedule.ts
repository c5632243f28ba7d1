/** When to dial one peer next, and in which version. Time and randomness are given to it. */
import type { CloseCode } from "../protocol/errors.js";
import type { Version } from "../protocol/handshake.js";

const MIN_DELAY_MS = 50;
// HAProxy's own spread after a lost connection, which keeps two diallers from colliding again.
const COLLISION_SPREAD_MS = 2_000;
const FIRST_RETRY_MS = 250;
// HAProxy's own interval. A new process asks for a lesson only in its first 5 to 10 s.
const MAX_RETRY_MS = 5_000;

export class DialSchedule {
  dueMs = 0;
  version: Version = "2.1";
  #failures = 0;
  #lastFailure: CloseCode | undefined;

  constructor(private readonly random: () => number) {}

  /** A connection under the peer's name has ended, whoever dialled it. */
  disconnected(nowMs: number): void {
    this.#failures = 0;
    this.#lastFailure = undefined;
    // It may come back upgraded.
    this.version = "2.1";
    this.dueMs = nowMs + MIN_DELAY_MS + Math.floor(this.random() * COLLISION_SPREAD_MS);
  }

  /** A call ended before it was established. Returns whether that is news worth logging. */
  failed(code: CloseCode, nowMs: number): boolean {
    if (code === "REFUSED_VERSION" && this.version === "2.1") {
      this.version = "2.0";
      this.dueMs = nowMs;
      return false;
    }
    this.version = "2.1";
    const ceilingMs = Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, MAX_RETRY_MS);
    this.dueMs = nowMs + Math.floor((ceilingMs * (1 + this.random())) / 2);
    const isNews = code !== this.#lastFailure;
    this.#lastFailure = code;
    return isNews;
  }
}
