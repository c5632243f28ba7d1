/** The file behind the record of changes. Whatever goes wrong with it is logged, and stops nothing. */
import { appendFile, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import type { Notify } from "../../notice.js";
import { toWireText } from "../../protocol/text.js";
import { recordedChange, type RecordedChange } from "./change.js";
import { MAX_CHANGES } from "./origin.js";
import { decodePrints, encodePrints } from "./prints.js";

export interface Item {
  readonly change: RecordedChange;
  prints: Float64Array;
  /** Its tables have `persist: false`, so nothing else puts its keys on the disk. */
  readonly isPrivate: boolean;
}

const FILE_NAME = "changes.jsonl";
/** A rewrite leaves the file far smaller, so a larger one is not ours. */
const MAX_FILE_BYTES = 64 << 20;
/** Appending this much brings on a rewrite, as does a full record's worth of lines. */
const MAX_APPENDED_BYTES = 12 << 20;
const PRIVATE = { mode: 0o600 };
const LINES_PER_WRITE = 200;

const storedLine = recordedChange.extend({ prints: z.string().default("") });

function lineOf({ change, prints, isPrivate }: Item): string {
  const stored = isPrivate
    ? { ...change, key: undefined }
    : { ...change, prints: encodePrints(prints) };
  return `${JSON.stringify(stored)}\n`;
}

function* textOf(items: readonly Item[]): Generator<string> {
  for (let at = 0; at < items.length; at += LINES_PER_WRITE) {
    const some = items.slice(at, at + LINES_PER_WRITE);
    yield some.map(lineOf).join("");
  }
}

function parseLine(line: string): Item[] {
  try {
    const { prints, ...change } = storedLine.parse(JSON.parse(line));
    return [{ change, prints: decodePrints(prints), isPrivate: false }];
  } catch {
    return [];
  }
}

export class ChangeFile {
  private readonly path: string;
  private queue = Promise.resolve();
  /** Since the last rewrite. `undefined` while the file's end is in doubt, as it is after a start. */
  private appended: { lines: number; bytes: number } | undefined;

  constructor(
    dataDir: string,
    private readonly notify: Notify,
  ) {
    this.path = join(dataDir, FILE_NAME);
  }

  async read(): Promise<Item[]> {
    const damaged = "the record of changes is damaged; the tables are not affected";
    try {
      const found = await stat(this.path);
      if (!found.isFile() || found.size > MAX_FILE_BYTES) throw new Error("not a file of stickd's");
      const lines = (await readFile(this.path, "utf8")).split("\n").filter(Boolean);
      const latest = lines.slice(-MAX_CHANGES);
      const items = latest.flatMap(parseLine);
      if (items.length < latest.length)
        this.warn("CHANGES_DAMAGED", damaged, `bad lines: ${latest.length - items.length}`);
      return items;
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      if (code !== "ENOENT") this.warn("CHANGES_DAMAGED", damaged, message);
      return [];
    }
  }

  /** `upTo` gives all that the file should hold, with `item` last. */
  add(item: Item, upTo: () => readonly Item[]): Promise<void> {
    this.queue = this.queue
      .then(() => this.write(item, upTo))
      .catch((error: unknown) => {
        this.appended = undefined;
        const message = "cannot write the record of changes; the change itself holds";
        this.warn("CHANGES_NOT_STORED", message, (error as Error).message);
      });
    return this.queue;
  }

  settled(): Promise<void> {
    return this.queue;
  }

  private async write(item: Item, upTo: () => readonly Item[]): Promise<void> {
    const { appended, path } = this;
    const line = lineOf(item);
    if (
      appended &&
      ++appended.lines <= MAX_CHANGES &&
      (appended.bytes += line.length) <= MAX_APPENDED_BYTES
    ) {
      return appendFile(path, line, PRIVATE);
    }
    const unfinished = `${path}.tmp`;
    try {
      await writeFile(unfinished, textOf(upTo()), { ...PRIVATE, flush: true });
      await rename(unfinished, path);
    } finally {
      await rm(unfinished, { force: true });
    }
    this.appended = { lines: 0, bytes: 0 };
  }

  private warn(code: string, message: string, error: string): void {
    const fields = { file: toWireText(this.path), error: toWireText(error) };
    this.notify({ level: "warn", code, message, fields });
  }
}
