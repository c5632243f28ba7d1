/**
 * Remembers the traffic of each rate and `conn_cur` of every summed table. The engine tells a tally
 * of each key's rises; this copies the tallies into the archive, turns the minute and has both saved.
 */
import { onEveryBeat } from "../beat.js";
import type { Notify } from "../notice.js";
import { formatKey } from "../protocol/key-text.js";
import { Door, PeakDoor, type Cell, type Engine, type TableHandle } from "../sync/index.js";
import { Archive, type Steps } from "./archive.js";
import { EMPTY, merge, summaryOf, type Bucket, type Summary } from "./bucket.js";
import { Files } from "./files.js";
import { shorten } from "./heavy-key.js";
import { paced } from "./pace.js";
import { reportOn, type Question, type Report } from "./report.js";
import { idOf, nameFor, nameOf, type SeriesName } from "./series.js";
import { Tally } from "./tally.js";
import { DAYS, floorTo, HOUR_MS, MINUTE_MS, MINUTES, TIERS } from "./tiers.js";
import { Usage } from "./usage.js";

export type { Summary };

export const MAX_SERIES = 2048;
export const MAX_SERIES_PER_TABLE = 16;

/** What a crash can lose. */
const SAVE_MS = 2000;
/** Batches of a table's waiting keys that are read first. More wait only if sums are not being sent. */
const STEPS_PER_SAVE = 32;
const STEPS_PER_ANSWER = 512;

export interface HistoryOptions {
  /** The time of day. */
  readonly wallMs?: () => number;
  readonly maxBytes?: number;
}

/** One field of a table, under the name that `show history` gives it. */
export interface Field {
  readonly name: string;
  readonly series: SeriesName;
  /** False if no node stores it. In a table that has gone, always true. */
  readonly isInUse: boolean;
}

interface Live {
  readonly id: string;
  readonly series: SeriesName;
  readonly cell: Cell;
  readonly tally: Tally;
}

/** Of a rate's periods, the first of the weightiest has the plain name, and the others say theirs. */
function named(all: readonly { series: SeriesName; weight: number }[]): Field[] {
  const groups = Map.groupBy(all, ({ series }) => series.field);
  return [...groups].flatMap(([field, periods]) =>
    periods
      .sort((a, b) => b.weight - a.weight)
      .map(({ series, weight }, at) => ({
        name: at === 0 ? field : `${field}(${series.periodMs})`,
        series,
        isInUse: weight > 0,
      })),
  );
}

export class History {
  private readonly door: Door;
  private readonly peaks: PeakDoor;
  private readonly usage: Usage;
  private readonly archive: Archive;
  private readonly files: Files;
  private readonly wallMs: () => number;
  /** A table that the engine has dropped stays until its minute is over. */
  private readonly live = new Map<TableHandle, Live[]>();
  private liveCount = 0;
  private now: () => number = () => 0;
  private stopBeat: (() => void) | undefined;
  private ticking: Promise<void> | undefined;
  private saving: Promise<void> | undefined;
  private hasUnsaved = false;
  /** Some tallies are then of the next minute. */
  private isTurning = false;
  private capturedMs = -Infinity;
  private retryMs = -Infinity;

  /** Must be made before the engine has tables. */
  constructor(
    private readonly engine: Engine,
    dataDir: string,
    private readonly notify: Notify,
    { wallMs = Date.now, maxBytes }: HistoryOptions = {},
  ) {
    this.wallMs = wallMs;
    this.door = new Door(engine);
    this.peaks = new PeakDoor(engine, (table, cell) => this.watch(table, cell));
    this.usage = new Usage(this.door);
    this.archive = new Archive(maxBytes);
    this.files = new Files(dataDir, this.archive, notify);
  }

  /** The start of the minute that is being recorded. All before it are complete. */
  get minuteMs(): number {
    return this.archive.minuteMs;
  }

  /** Reads the files and begins to record. `now` is the engine's clock. */
  async start(now: () => number): Promise<void> {
    this.now = now;
    await this.files.load();
    await this.tick();
    this.stopBeat = onEveryBeat(() => {
      if (this.isTurnDue || this.now() >= this.capturedMs + SAVE_MS) void this.tick();
    });
  }

  /** Resolves once all is stored, or has failed to be. */
  async stop(): Promise<void> {
    this.stopBeat?.();
    await this.ticking;
    await this.saving;
    this.retryMs = -Infinity;
    await this.tick();
    await this.saving;
  }

  /** Takes in what has happened, turns the minute if that is due, and begins a save. */
  tick(): Promise<void> {
    return (this.ticking ??= paced(this.advance()).finally(() => (this.ticking = undefined)));
  }

  /** Resolves once the save that is under way has ended. */
  async saved(): Promise<void> {
    await this.saving;
  }

  /** Of the tables that there are now. */
  series(): { table: TableHandle; field: string }[] {
    this.usage.survey();
    return this.door.tables.flatMap((table) =>
      this.surveyedFieldsOf(table).map(({ name }) => ({ table, field: name })),
    );
  }

  /** In the order of `show table`. */
  fieldsOf(table: TableHandle): Field[] {
    this.usage.survey();
    return this.surveyedFieldsOf(table);
  }

  /** Of a table that the engine no longer has, as it was last. `matches` is asked about its stem. */
  formerFieldsOf(matches: (stem: string) => boolean): Field[] {
    const { archive } = this;
    const all = [...archive.ids()]
      .map(nameOf)
      .filter(({ table }) => matches(table.name))
      .map((series) => ({ series, weight: archive.latestOf(idOf(series)) }))
      .sort((a, b) => b.weight - a.weight);
    const last = JSON.stringify(all.at(0)?.series.table);
    return named(all.filter(({ series }) => JSON.stringify(series.table) === last));
  }

  /** Over the buckets that lie wholly in that span of the time of day. `undefined` if all is a gap. */
  summarize(table: TableHandle, field: string, fromMs: number, toMs: number): Summary | undefined {
    const { archive } = this;
    const series = this.fieldsOf(table).find(({ name }) => name === field)?.series;
    if (!series) return undefined;
    const id = idOf(series);
    const endMs = Math.min(toMs, floorTo(archive.minuteMs, DAYS.stepMs) + DAYS.stepMs);
    if (endMs > archive.minuteMs && !this.isTurning) this.copy(table);
    const startMs = Math.max(fromMs, archive.minuteMs - DAYS.keptMs);
    const buckets: Bucket[] = [];
    let timeMs = Math.ceil(startMs / MINUTE_MS) * MINUTE_MS;
    const fits = ({ stepMs }: { stepMs: number }): boolean =>
      timeMs % stepMs === 0 && timeMs + stepMs <= endMs;
    while (fits(MINUTES)) {
      const tier = TIERS.findLast(fits) ?? MINUTES;
      const bucket = archive.bucketAt(id, tier, timeMs, false);
      if (bucket) buckets.push(bucket);
      timeMs += tier.stepMs;
    }
    const used = buckets.filter((bucket) => bucket !== EMPTY);
    return buckets.length > 0 ? summaryOf(merge(used, false)) : undefined;
  }

  async report(series: SeriesName, question: Question): Promise<Report> {
    await this.ticking;
    if (this.isTurnDue) await this.tick();
    const id = idOf(series);
    for (const [table, all] of [...this.live])
      if (all.some((own) => own.id === id)) await paced(this.capture(table, STEPS_PER_ANSWER));
    return paced(reportOn(this.archive, id, question, this.wallMs()));
  }

  private get isTurnDue(): boolean {
    return floorTo(this.wallMs(), MINUTE_MS) !== this.archive.minuteMs;
  }

  private surveyedFieldsOf(table: TableHandle): Field[] {
    const own = (this.live.get(table) ?? []).toSorted((a, b) => a.cell.type.bit - b.cell.type.bit);
    return named(
      own.map(({ series, cell }) => ({ series, weight: this.usage.weightOf(table, cell) })),
    );
  }

  private watch(table: TableHandle, cell: Cell): Tally | undefined {
    const own = this.live.get(table) ?? [];
    const series = nameFor(table, cell);
    if (this.liveCount >= MAX_SERIES || own.length >= MAX_SERIES_PER_TABLE) {
      this.engine.notify({
        level: "warn",
        code: "HISTORY_LEFT_OUT",
        message: "some fields have no history: the limit on them is reached",
        fields: { table: table.identity.name },
      });
      return undefined;
    }
    const { keyType } = table.identity;
    const tally = new Tally((row) => shorten(formatKey(keyType, this.peaks.keyOf(table, row))));
    this.live.set(table, [...own, { id: idOf(series), series, cell, tally }]);
    this.liveCount++;
    return tally;
  }

  private *advance(): Steps {
    this.capturedMs = this.now();
    const isTurn = this.isTurnDue;
    for (const table of [...this.live.keys()])
      yield* this.capture(table, isTurn ? Infinity : STEPS_PER_SAVE);
    if (isTurn) yield* this.turn();
    if (!this.hasUnsaved || this.saving || this.now() < this.retryMs) return;
    this.hasUnsaved = false;
    this.saving = this.files.save().then((isDone) => {
      this.saving = undefined;
      this.hasUnsaved ||= !isDone;
      if (!isDone) this.retryMs = this.now() + 5 * SAVE_MS;
    });
  }

  private *capture(table: TableHandle, maxSteps: number): Steps {
    for (let at = 0, left = maxSteps; at >= 0 && left > 0; left--) {
      at = this.peaks.settle(table, at);
      yield;
    }
    if (!this.isTurning) this.copy(table);
  }

  /** From the table's tallies to the archive. */
  private copy(table: TableHandle): void {
    const { archive } = this;
    if (archive.minuteMs === -Infinity) return;
    const all = this.live.get(table) ?? [];
    const hasNews = all.some(({ tally }) => tally.hasNews);
    if (hasNews) this.conceal(table);
    this.hasUnsaved ||= hasNews;
    for (const { id, tally } of all)
      if (tally.hasNews) archive.record(id, archive.minuteMs, tally.bucket());
  }

  private conceal(table: TableHandle): void {
    if (!this.peaks.isPrivate(table)) return;
    for (const { id } of this.live.get(table) ?? [])
      if (this.files.conceal(id)) this.hasUnsaved = true;
  }

  private *turn(): Steps {
    const { archive, live } = this;
    const present = new Set(this.door.tables);
    this.isTurning = true;
    for (const [table, all] of [...live]) {
      this.copy(table);
      this.conceal(table);
      this.peaks.turn(table);
      for (const { tally } of all) tally.reset();
      if (!present.has(table) && live.delete(table)) this.liveCount -= all.length;
      yield;
    }
    const wallMs = this.wallMs();
    const minuteMs = floorTo(wallMs, MINUTE_MS);
    const isNewHour = floorTo(minuteMs, HOUR_MS) !== floorTo(archive.minuteMs, HOUR_MS);
    archive.begin(minuteMs);
    this.peaks.begin(this.now() - (wallMs - minuteMs));
    this.isTurning = false;
    this.hasUnsaved = true;
    // For the connections that stay open.
    for (const table of [...live.keys()]) yield* this.capture(table, Infinity);
    if (isNewHour) {
      yield* archive.rollUp();
      yield* archive.dropOldKeys();
      this.files.keepOnly(new Set([...live.values()].flat().map(({ id }) => id)));
    }
    if (archive.trim()) {
      const message = "history is at its limit on memory: the oldest minutes go first";
      this.notify({ level: "warn", code: "HISTORY_FULL", message, fields: {} });
    }
  }
}
