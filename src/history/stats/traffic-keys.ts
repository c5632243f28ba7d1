/** The keys `TABLE/FIELD/STATISTIC/SPAN`, worked out from the history once a minute. */
import type { Notify } from "../../notice.js";
import { MAX_STATS_KEY_BYTES, SPANS, STATISTICS, type Span } from "../../protocol/stats.js";
import type { StatsDoor, TableHandle } from "../../sync/index.js";
import { leftOut } from "./left-out.js";

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const DAY_MS = 24 * HOUR_MS;

/** Pairs of a table's name and a field. Each has up to 25 keys. */
const MAX_SERIES = 1024;

const LONGEST_ENDING = "/keys/yesterday".length;

type Summary = Readonly<Record<(typeof STATISTICS)[number], number>>;

/** What is needed of the history. */
export interface Past {
  /** The start of the minute that is being recorded, by the time of day. */
  readonly minuteMs: number;
  series(): readonly { table: TableHandle; field: string }[];
  summarize(table: TableHandle, field: string, fromMs: number, toMs: number): Summary | undefined;
}

interface Series {
  readonly table: TableHandle;
  readonly field: string;
}

/** From and to, by the time of day. `minuteMs` is the start of the current minute, which is left out. */
function boundsOf(span: Span, minuteMs: number): [number, number] {
  const hourMs = minuteMs - (minuteMs % HOUR_MS);
  switch (span) {
    case "1m":
      return [minuteMs - MINUTE_MS, minuteMs];
    case "1h":
      return [minuteMs - HOUR_MS, minuteMs];
    case "1d":
      return [minuteMs - DAY_MS, minuteMs];
    case "yesterday":
      return [hourMs - DAY_MS, hourMs - DAY_MS + HOUR_MS];
    case "lastweek":
      return [hourMs - 7 * DAY_MS, hourMs - 7 * DAY_MS + HOUR_MS];
  }
}

export class TrafficKeys {
  /** By the beginning of their keys. */
  private series = new Map<string, Series>();
  /** Those whose keys are to be set, or withdrawn, and how many of their spans are done. */
  private readonly due = new Map<string, number>();
  /** Those of them that have never been set. */
  private readonly fresh = new Set<string>();
  private minuteMs = -Infinity;

  constructor(
    private readonly past: Past,
    private readonly door: StatsDoor,
    private readonly notify: Notify,
  ) {}

  get isComplete(): boolean {
    return this.fresh.size === 0;
  }

  follow(tables: ReadonlyMap<TableHandle, readonly string[]>): void {
    const before = this.series;
    this.series = new Map();
    for (const series of tables.size > 0 ? this.past.series() : []) {
      for (const name of tables.get(series.table) ?? []) {
        const prefix = `${name}/${series.field}`;
        if (prefix.length + LONGEST_ENDING > MAX_STATS_KEY_BYTES || prefix.includes("\0"))
          this.notify(leftOut(name, "name"));
        else if (this.series.size >= MAX_SERIES) this.notify(leftOut(name, "number"));
        else this.series.set(prefix, series);
      }
    }
    for (const prefix of before.keys()) if (!this.series.has(prefix)) this.due.set(prefix, 0);
    for (const [prefix, { table }] of this.series) {
      if (before.get(prefix)?.table === table) continue;
      this.due.set(prefix, 0);
      this.fresh.add(prefix);
    }
  }

  /** Sets the keys of one series and span, and returns whether more wait. */
  work(): boolean {
    const { minuteMs } = this.past;
    if (minuteMs !== this.minuteMs)
      for (const prefix of this.series.keys()) this.due.set(prefix, 0);
    this.minuteMs = minuteMs;
    const next = this.due.entries().next().value;
    if (!next) return false;
    const [prefix, done] = next;
    const span = SPANS[done];
    const series = this.series.get(prefix);
    const summary =
      series && this.past.summarize(series.table, series.field, ...boundsOf(span, minuteMs));
    for (const statistic of STATISTICS)
      this.door.set(`${prefix}/${statistic}/${span}`, summary?.[statistic]);
    if (done + 1 < SPANS.length) this.due.set(prefix, done + 1);
    else {
      this.due.delete(prefix);
      this.fresh.delete(prefix);
    }
    return this.due.size > 0;
  }
}
