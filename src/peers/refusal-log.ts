/** Keeps refused callers from flooding the log: HAProxy calls again every few seconds, for ever. */
import type { Notice, Notify } from "../notice.js";

const WINDOW_MS = 60_000;
const MAX_LINES = 200;
// So that one host with many names leaves room to name the others.
const MAX_LINES_PER_HOST = 20;

export class RefusalLog {
  /** For each host, the codes and names that this window has logged. */
  readonly #logged = new Map<string, Set<string>>();
  #lines = 0;
  #unnamed = 0;
  #endMs = -Infinity;

  constructor(private readonly notify: Notify) {}

  add(host: string, notice: Notice, nowMs: number): void {
    this.advance(nowMs);
    if (this.#lines === 0) this.#endMs = nowMs + WINDOW_MS;
    const logged = this.#logged.get(host) ?? new Set();
    const id = [notice.code, notice.fields.peer].join(" ");
    if (logged.has(id)) return;
    if (this.#lines >= MAX_LINES || logged.size >= MAX_LINES_PER_HOST) {
      this.#unnamed++;
      return;
    }
    this.#logged.set(host, logged.add(id));
    this.#lines++;
    this.notify(notice);
  }

  advance(nowMs: number): void {
    if (nowMs >= this.#endMs) this.reset();
  }

  /** Ends the window, so that whoever is still refused is named again. */
  reset(): void {
    if (this.#unnamed > 0) {
      const message = "more callers were refused than the log names";
      const fields = { count: this.#unnamed };
      this.notify({ level: "warn", code: "MORE_REFUSALS", message, fields });
    }
    this.#logged.clear();
    this.#lines = this.#unnamed = 0;
  }
}
