/**
 * All buckets that are kept, in pages that each have a file. Only minutes are ever recorded: an hour
 * or a day is made of its parts when it is over, and until then each time that it is asked for.
 * A series has no bucket for a time without traffic. `RUNNING` tells that from a gap.
 */
import { EMPTY, merge, overlay, type Bucket } from "./bucket.js";
import { DAYS, floorTo, HOURS, KEYS_KEPT_MS, MINUTES, TIERS, type Tier } from "./tiers.js";

/** The series that has an empty bucket wherever stickd ran. */
export const RUNNING = "";

/** Past this the oldest minutes go, then the oldest hours, then the oldest days. */
export const MAX_BYTES = 64 << 20;
/** What the runtime spends on a bucket, its strings and its place. */
const BUCKET_OVERHEAD_BYTES = 200;

/** Long work yields wherever it can pause. */
export type Steps = Generator<undefined, void, void>;

export class Page {
  /** By series, and then by time. */
  readonly buckets = new Map<string, Map<number, Bucket>>();
  sizeBytes = 0;
  /** Its file has something that it should not, or lacks more than `unsaved`. */
  isStale = false;
  /** Times whose buckets are to be added to its file. */
  readonly unsaved = new Set<number>();

  constructor(
    readonly tier: Tier,
    readonly startMs: number,
  ) {}

  /** How many series had traffic. */
  countAt(timeMs: number): number {
    let count = 0;
    for (const [id, times] of this.buckets) if (id !== RUNNING && times.has(timeMs)) count++;
    return count;
  }

  set(id: string, timeMs: number, bucket: Bucket | undefined): void {
    const sizeOf = (own: Bucket | undefined): number =>
      own
        ? BUCKET_OVERHEAD_BYTES +
          id.length +
          own.counts.length +
          own.busiest.length +
          own.top.length
        : 0;
    const times = this.buckets.get(id) ?? new Map<number, Bucket>();
    this.sizeBytes += sizeOf(bucket) - sizeOf(times.get(timeMs));
    if (bucket) this.buckets.set(id, times.set(timeMs, bucket));
    else times.delete(timeMs);
  }
}

export class Archive {
  /** The start of the minute that is being recorded. */
  minuteMs = -Infinity;
  /** Pages whose files are to be removed. */
  readonly dropped = new Set<Page>();
  private readonly byTier = new Map(TIERS.map((tier) => [tier, new Map<number, Page>()]));

  constructor(private readonly maxBytes = MAX_BYTES) {}

  /** The finest tier first, and in each the oldest. */
  get pages(): Page[] {
    return [...this.byTier.values()].flatMap((pages) =>
      [...pages.values()].sort((a, b) => a.startMs - b.startMs),
    );
  }

  get sizeBytes(): number {
    return this.pages.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  }

  /** Of every series that has a bucket. */
  ids(): Set<string> {
    const ids = new Set<string>();
    for (const { buckets } of this.pages) for (const id of buckets.keys()) ids.add(id);
    ids.delete(RUNNING);
    return ids;
  }

  /** The start of the series' latest bucket. */
  latestOf(id: string): number {
    return Math.max(...this.pages.flatMap(({ buckets }) => [...(buckets.get(id)?.keys() ?? [])]));
  }

  find(tier: Tier, timeMs: number): Page | undefined {
    return this.byTier.get(tier)?.get(floorTo(timeMs, tier.fileMs));
  }

  /** Makes it if need be. */
  pageAt(tier: Tier, timeMs: number): Page {
    const startMs = floorTo(timeMs, tier.fileMs);
    const page = this.find(tier, startMs) ?? new Page(tier, startMs);
    this.byTier.get(tier)?.set(startMs, page);
    return page;
  }

  /** Takes another look at a minute. */
  record(id: string, timeMs: number, bucket: Bucket): void {
    this.pageAt(MINUTES, timeMs).set(id, timeMs, overlay(this.stored(id, MINUTES, timeMs), bucket));
  }

  /** Ends the present minute, and begins the one at that time. */
  begin(minuteMs: number): void {
    this.find(MINUTES, this.minuteMs)?.unsaved.add(this.minuteMs);
    this.minuteMs = minuteMs;
    this.record(RUNNING, minuteMs, EMPTY);
    // If the clock was set back, an hour that was over is so no longer.
    for (const tier of [HOURS, DAYS]) {
      const timeMs = floorTo(minuteMs, tier.stepMs);
      if (!this.stored(RUNNING, tier, timeMs)) continue;
      const page = this.pageAt(tier, timeMs);
      for (const id of page.buckets.keys()) page.set(id, timeMs, undefined);
      page.isStale = true;
    }
  }

  /** `undefined` for a gap. The time is a multiple of the tier's step. */
  bucketAt(id: string, tier: Tier, timeMs: number, withTop = true): Bucket | undefined {
    if (timeMs > this.minuteMs) return undefined;
    if (this.stored(RUNNING, tier, timeMs)) return this.stored(id, tier, timeMs) ?? EMPTY;
    const { finer } = tier;
    // Today has minutes before it has a page of hours.
    if (!finer || (!this.find(finer, timeMs) && timeMs + tier.stepMs <= this.minuteMs))
      return this.stored(id, tier, timeMs);
    const parts: Bucket[] = [];
    for (let at = timeMs; at < timeMs + tier.stepMs; at += finer.stepMs) {
      const part = this.bucketAt(id, finer, at, withTop);
      if (part) parts.push(part);
    }
    const used = parts.filter((part) => part !== EMPTY);
    return parts.length > 0 ? merge(used, withTop) : undefined;
  }

  /** Makes the hours and days that are over. A page holds the parts of exactly one of them. */
  *rollUp(): Steps {
    for (const tier of [HOURS, DAYS]) {
      for (const { startMs, buckets } of this.pages.filter((page) => page.tier === tier.finer)) {
        if (startMs + tier.stepMs > this.minuteMs || this.stored(RUNNING, tier, startMs)) continue;
        const page = this.pageAt(tier, startMs);
        for (const [id, times] of buckets) {
          if (id !== RUNNING) page.set(id, startMs, merge([...times.values()]));
          yield;
        }
        page.set(RUNNING, startMs, EMPTY);
        page.unsaved.add(startMs);
      }
    }
  }

  /** Drops the pages that are too old, and then those that there is no room for. Returns whether any were. */
  trim(): boolean {
    const { minuteMs } = this;
    const endOf = ({ startMs, tier }: Page): number => startMs + tier.fileMs;
    for (const page of this.pages) if (endOf(page) <= minuteMs - page.tier.keptMs) this.drop(page);
    let excessBytes = this.sizeBytes - this.maxBytes;
    const isFull = excessBytes > 0;
    for (const page of this.pages) {
      if (excessBytes <= 0) break;
      if (page.startMs <= minuteMs && minuteMs < endOf(page)) continue;
      excessBytes -= page.sizeBytes;
      this.drop(page);
    }
    return isFull;
  }

  /** Drops the heaviest keys that are a week old, or a week ahead of a clock that was set back. */
  *dropOldKeys(): Steps {
    const isOld = (timeMs: number): boolean => Math.abs(this.minuteMs - timeMs) >= KEYS_KEPT_MS;
    for (const page of this.pages) {
      if (!isOld(page.startMs) && !isOld(page.startMs + page.tier.fileMs)) continue;
      for (const [id, times] of page.buckets) {
        for (const [timeMs, bucket] of times) {
          if (!bucket.top || !isOld(timeMs)) continue;
          page.set(id, timeMs, { ...bucket, top: "" });
          page.isStale = true;
        }
        yield;
      }
    }
  }

  private stored(id: string, tier: Tier, timeMs: number): Bucket | undefined {
    return this.find(tier, timeMs)?.buckets.get(id)?.get(timeMs);
  }

  private drop(page: Page): void {
    this.byTier.get(page.tier)?.delete(page.startMs);
    this.dropped.add(page);
  }
}
