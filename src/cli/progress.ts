/** One line of progress that is written over, and only on a terminal. */
import type { Writable } from "node:stream";

const INTERVAL_MS = 100;
const ERASE_LINE = "\r\x1b[K";

export class Progress {
  private shownMs = -Infinity;

  constructor(private readonly terminal: Writable | undefined) {}

  /** `share` is how much is done, from 0 to 1, if that is known. */
  show(verb: string, entries: number, share?: number): void {
    if (performance.now() < this.shownMs + INTERVAL_MS) return;
    this.shownMs = performance.now();
    const percent = share === undefined ? "" : ` (${Math.min(100, Math.floor(100 * share))}%)`;
    this.terminal?.write(`${ERASE_LINE}${verb} ${countOf(entries)}${percent}`);
  }

  clear(): void {
    if (this.shownMs > -Infinity) this.terminal?.write(ERASE_LINE);
  }
}

export function countOf(entries: number): string {
  return `${entries.toLocaleString("en-US")} ${entries === 1 ? "entry" : "entries"}`;
}

export function standardProgress(isWanted = true): Progress {
  const isShown = isWanted && process.stderr.isTTY && process.env.TERM !== "dumb";
  return new Progress(isShown ? process.stderr : undefined);
}
