/**
 * The archive's files: one for each page, to which buckets are added as they end, and one for the
 * present minute, which is replaced. Whatever goes wrong with them is logged, and stops nothing.
 */
import { readdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Notify } from "../notice.js";
import { toWireText } from "../protocol/text.js";
import { MAX_BYTES, RUNNING, type Archive, type Page, type Steps } from "./archive.js";
import { EMPTY } from "./bucket.js";
import { decodeLine, encodeLine, type Line } from "./lines.js";
import { paced } from "./pace.js";
import { nameOf } from "./series.js";
import { floorTo, MINUTES, TIERS } from "./tiers.js";

const PRESENT = "history-now";
const UNFINISHED = "history.tmp";
/** No page comes to this. */
const MAX_FILE_BYTES = 8 * MAX_BYTES;
/** A write takes about this many characters, so that making them is no stall. */
const CHUNK_LENGTH = 64 << 10;
const PRIVATE = { mode: 0o600 };

function fileOf({ tier, startMs }: Pick<Page, "tier" | "startMs">): string {
  return `history-${tier.step}s-${new Date(startMs).toISOString().slice(0, 13)}`;
}

function placeOf(file: string): Pick<Page, "tier" | "startMs"> | undefined {
  const [, step, hour] = /^history-(\w+)s-(.+)$/.exec(file) ?? [];
  const tier = TIERS.find((own) => own.step === step);
  const startMs = Date.parse(`${hour}:00Z`);
  if (!tier || !(startMs % tier.fileMs === 0)) return undefined;
  return fileOf({ tier, startMs }) === file ? { tier, startMs } : undefined;
}

export class Files {
  /** The series whose keys stay in memory. */
  private readonly secret = new Set<string>();
  /** Where each series had keys on the disk at the start. */
  private readonly withKeys = new Map<string, Set<Page>>();
  /** One string for all of a series' lines. */
  private readonly ids = new Map([[RUNNING, RUNNING]]);
  private isFailing = false;

  constructor(
    private readonly dataDir: string,
    private readonly archive: Archive,
    private readonly notify: Notify,
  ) {}

  async load(): Promise<void> {
    const names = await readdir(this.dataDir).catch((): string[] => []);
    for (const name of names) {
      const place = placeOf(name);
      if (!place) continue;
      const page = this.archive.pageAt(place.tier, place.startMs);
      const expected = new Map<number, number>();
      const isSound = await this.read(name, ({ id, timeMs, bucket }) => {
        const { stepMs, fileMs } = page.tier;
        if (timeMs % stepMs !== 0 || floorTo(timeMs, fileMs) !== page.startMs)
          throw new Error("a bucket of another time");
        if (id === RUNNING) expected.set(timeMs, bucket.max);
        else page.set(id, timeMs, bucket);
        return page;
      });
      // Where a line is lost, a series that has none has a gap, and not a time without traffic.
      for (const [timeMs, count] of expected)
        if (isSound || page.countAt(timeMs) >= count) page.set(RUNNING, timeMs, EMPTY);
      page.isStale = !isSound;
    }
    if (names.includes(PRESENT)) {
      await this.read(PRESENT, ({ id, timeMs, bucket }) => {
        if (timeMs % MINUTES.stepMs !== 0 || Number.isNaN(new Date(timeMs).getTime()))
          throw new Error("a bucket of another time");
        this.archive.record(id, timeMs, id === RUNNING ? EMPTY : bucket);
        const page = this.archive.pageAt(MINUTES, timeMs);
        page.isStale = true;
        return page;
      });
    }
    this.ids.clear();
  }

  /** Keeps the series' keys off the disk from now on. Returns whether it had any there. */
  conceal(id: string): boolean {
    if (this.secret.has(id)) return false;
    this.secret.add(id);
    const pages = this.withKeys.get(id) ?? [];
    for (const page of pages) page.isStale = true;
    return this.withKeys.delete(id);
  }

  /** Forgets the series that are neither in the archive nor among `watched`. */
  keepOnly(watched: ReadonlySet<string>): void {
    const stored = this.archive.ids();
    for (const known of [this.secret, this.withKeys])
      for (const id of known.keys()) if (!stored.has(id) && !watched.has(id)) known.delete(id);
    const pages = new Set(this.archive.pages);
    for (const own of this.withKeys.values())
      for (const page of own) if (!pages.has(page)) own.delete(page);
  }

  /** One at a time. Returns whether all is on the disk. What is not is tried again by the next. */
  async save(): Promise<boolean> {
    const { archive } = this;
    const errors: unknown[] = [];
    const attempt = (work: Promise<void>, undo?: () => unknown): Promise<void> =>
      work.catch((error: unknown) => {
        errors.push(error);
        undo?.();
      });
    // The coarsest first, so that no file goes before the one that was made of it is there.
    for (const page of archive.pages.reverse()) {
      if (page.isStale || page.unsaved.size > 0)
        await attempt(this.savePage(page), () => (page.isStale = true));
    }
    for (const page of [...archive.dropped]) {
      archive.dropped.delete(page);
      const heir = archive.find(page.tier, page.startMs);
      if (heir) heir.isStale = true;
      else
        await attempt(rm(this.pathOf(fileOf(page)), { force: true }), () =>
          archive.dropped.add(page),
        );
    }
    const { minuteMs } = archive;
    const present = this.textOf(archive.pageAt(MINUTES, minuteMs), [minuteMs]);
    await attempt(this.replace(PRESENT, present, false));
    this.report(errors.at(0));
    return errors.length === 0;
  }

  private pathOf(name: string): string {
    return join(this.dataDir, name);
  }

  private savePage(page: Page): Promise<void> {
    const { isStale } = page;
    const times = [...page.unsaved];
    page.isStale = false;
    page.unsaved.clear();
    if (isStale) return this.replace(fileOf(page), this.textOf(page), true);
    return writeFile(this.pathOf(fileOf(page)), this.textOf(page, times), {
      ...PRIVATE,
      flag: "a",
    });
  }

  /** `RUNNING` comes last, so that an hour or a day whose write was cut short is made again. */
  private *textOf(page: Page, only?: readonly number[]): Generator<string> {
    const { buckets } = page;
    let text = "";
    for (const id of [...[...buckets.keys()].filter((own) => own !== RUNNING), RUNNING]) {
      const times = buckets.get(id);
      for (const timeMs of only ?? [...(times?.keys() ?? [])]) {
        let bucket = times?.get(timeMs);
        if (bucket && id === RUNNING) bucket = { ...EMPTY, max: page.countAt(timeMs) };
        if (bucket) text += encodeLine({ id, timeMs, bucket }, !this.secret.has(id));
        if (text.length < CHUNK_LENGTH) continue;
        yield text;
        text = "";
      }
    }
    yield text;
  }

  private async replace(name: string, text: Iterable<string>, flush: boolean): Promise<void> {
    const unfinished = this.pathOf(UNFINISHED);
    try {
      await writeFile(unfinished, text, { ...PRIVATE, flush });
      await rename(unfinished, this.pathOf(name));
    } catch (error) {
      await rm(unfinished, { force: true });
      throw error;
    }
  }

  /** `take` gives the page that the line went to. Returns whether all of the file was good. */
  private async read(name: string, take: (line: Line) => Page): Promise<boolean> {
    const path = this.pathOf(name);
    try {
      const found = await stat(path);
      if (!found.isFile() || found.size > MAX_FILE_BYTES) throw new Error("not a file of stickd's");
      await paced(this.parse(await readFile(path), take));
      return true;
    } catch (error) {
      const message = "some history is lost; the tables are not affected";
      const fields = { file: toWireText(path), error: toWireText((error as Error).message) };
      this.notify({ level: "warn", code: "HISTORY_DAMAGED", message, fields });
      return false;
    }
  }

  /** Takes every good line, and then throws if there were others. */
  private *parse(bytes: Buffer, take: (line: Line) => Page): Steps {
    let bad = 0;
    for (let at = 0, end; at < bytes.length; at = end + 1) {
      end = bytes.indexOf("\n", at);
      try {
        if (end < 0) {
          end = bytes.length;
          throw new Error("cut short");
        }
        const line = decodeLine(bytes.toString("utf8", at, end));
        const id = this.ids.get(line.id) ?? (nameOf(line.id), line.id);
        this.ids.set(id, id);
        const page = take({ ...line, id });
        if (line.bucket.top) this.withKeys.set(id, (this.withKeys.get(id) ?? new Set()).add(page));
      } catch {
        bad++;
      }
      yield;
    }
    if (bad > 0) throw new Error(`bad lines: ${bad}`);
  }

  private report(error: unknown): void {
    if (this.isFailing === (error !== undefined)) return;
    this.isFailing = !this.isFailing;
    if (error instanceof Error) {
      const message = "cannot write the history, which is kept in memory meanwhile";
      const fields = { error: toWireText(error.message) };
      this.notify({ level: "warn", code: "HISTORY_NOT_STORED", message, fields });
    } else {
      const message = "the history is on the disk again";
      this.notify({ level: "info", code: "HISTORY_STORED", message, fields: {} });
    }
  }
}
