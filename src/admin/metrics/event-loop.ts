/**
 * How late the beat comes, so a stall reads short by up to one beat. Node's own monitor has no maximum
 * that fades, short of a reset at each scrape, by which one scraper would hide a stall from another.
 */
import { BEAT_MS, onEveryBeat } from "../../beat.js";
import { family, type Family } from "./family.js";
import { durations } from "./histogram.js";

/** The maximum is of this window and the one before, so a scrape every minute misses none. */
const WINDOW_MS = 60_000;

export class EventLoopDelay {
  readonly delays = durations("event_loop_delay_seconds", "How late a timer fired.");
  readonly stop = onEveryBeat(() => this.tick());
  private lastMs = performance.now();
  private windowStartMs = this.lastMs;
  private maxMs = 0;
  private earlierMaxMs = 0;

  longest(): Family {
    return family(
      "event_loop_delay_max_seconds",
      "The longest event-loop delay of the last one to two minutes.",
      Math.max(this.maxMs, this.earlierMaxMs) / 1000,
    );
  }

  private tick(): void {
    const nowMs = performance.now();
    const delayMs = Math.max(0, nowMs - this.lastMs - BEAT_MS);
    this.lastMs = nowMs;
    if (nowMs - this.windowStartMs >= WINDOW_MS) {
      this.windowStartMs = nowMs;
      this.earlierMaxMs = this.maxMs;
      this.maxMs = 0;
    }
    this.maxMs = Math.max(this.maxMs, delayMs);
    this.delays.observe(delayMs / 1000);
  }
}
