/**
 * Everything that a command prints as its result. No text can reach the terminal as a control
 * character: colour is asked for by name, and what is not printable is escaped. Wire bytes should
 * come through `escapeText` or `escapeWord` first, so that users can type them back.
 */
import type { Writable } from "node:stream";
import picocolors from "picocolors";
import { escapeText, toWireText } from "../protocol/text.js";

export type Style = "bold" | "dim" | "red" | "yellow" | "green" | "cyan";

export type Text = string | number | { readonly text: string | number; readonly style: Style };

export interface Column {
  readonly title: string;
  readonly align?: "right";
}

type Source<T> = Iterable<T> | AsyncIterable<T>;

/** Controls, and the invisible characters that reorder or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** How many rows or items are held at once. A later batch of a table can only widen a column. */
const BATCH_LENGTH = 1000;

const COLUMN_GAP = "  ";

export function printable(part: Text): string {
  const text = String(typeof part === "object" ? part.text : part);
  return text.replace(UNPRINTABLE, (character) => escapeText(toWireText(character)));
}

function exactly(_key: string, value: unknown): unknown {
  if (typeof value !== "bigint") return value;
  return Number.isSafeInteger(Number(value)) ? Number(value) : value.toString();
}

/** On one line. Integers that a double cannot hold become strings. */
function toJson(value: unknown): string {
  return JSON.stringify(value, exactly).replace(UNPRINTABLE, (character) =>
    character.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`),
  );
}

async function* batches<T>(source: Source<T>): AsyncGenerator<T[]> {
  let batch: T[] = [];
  for await (const item of source) {
    batch.push(item);
    if (batch.length < BATCH_LENGTH) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}

async function* prepend<T>(first: T, rest: Source<T>): AsyncGenerator<T> {
  yield first;
  yield* rest;
}

/** Every method resolves once the stream has taken its text, so a slow reader costs no memory. */
export class Output {
  readonly isTerminal: boolean;
  private readonly colors: ReturnType<typeof picocolors.createColors>;

  constructor(
    private readonly stream: Writable & { isTTY?: boolean },
    env: NodeJS.ProcessEnv,
  ) {
    this.isTerminal = stream.isTTY === true;
    this.colors = picocolors.createColors(this.isTerminal && !env.NO_COLOR && env.TERM !== "dumb");
  }

  /** The parts follow each other with nothing between them. */
  line(...parts: readonly Text[]): Promise<void> {
    return this.write(`${parts.map((part) => this.paint(part)).join("")}\n`);
  }

  async lines(lines: Source<Text>): Promise<void> {
    for await (const batch of batches(lines)) {
      await this.write(batch.map((line) => `${this.paint(line)}\n`).join(""));
    }
  }

  /** One value on one line, so repeated calls make JSON Lines. */
  json(value: unknown): Promise<void> {
    return this.write(`${toJson(value)}\n`);
  }

  /** Prints `{"<field>":[…]}` without holding the items. */
  async jsonList(field: string, items: Source<unknown>): Promise<void> {
    const opening = `{${toJson(field)}:[`;
    let isOpen = false;
    for await (const batch of batches(items)) {
      await this.write((isOpen ? "," : opening) + batch.map(toJson).join());
      isOpen = true;
    }
    await this.write(`${isOpen ? "" : opening}]}\n`);
  }

  /** A line of titles, then the rows: aligned on a terminal, separated by tabs otherwise. */
  async table(columns: readonly Column[], rows: Source<readonly Text[]>): Promise<void> {
    const titles = columns.map(({ title }): Text => ({ text: title, style: "bold" }));
    let widths = columns.map(() => 0);
    for await (const batch of batches(prepend<readonly Text[]>(titles, rows))) {
      if (this.isTerminal) {
        widths = widths.map((width, index) =>
          Math.max(width, ...batch.map((row) => printable(row.at(index) ?? "").length)),
        );
      }
      await this.write(batch.map((row) => `${this.row(row, columns, widths)}\n`).join(""));
    }
  }

  private row(row: readonly Text[], columns: readonly Column[], widths: readonly number[]): string {
    if (!this.isTerminal) return row.map(printable).join("\t");
    const cells = columns.map(({ align }, index) => {
      const cell = row.at(index) ?? "";
      const padding = " ".repeat(widths[index] - printable(cell).length);
      if (align === "right") return padding + this.paint(cell);
      return this.paint(cell) + (index < columns.length - 1 ? padding : "");
    });
    return cells.join(COLUMN_GAP);
  }

  private paint(part: Text): string {
    return typeof part === "object" ? this.colors[part.style](printable(part)) : printable(part);
  }

  /** A failure is the business of the stream's `error` listener. */
  private write(text: string): Promise<void> {
    return new Promise((resolve) => {
      this.stream.write(text, () => {
        resolve();
      });
    });
  }
}

/** A reader that has seen enough, such as `head`, is no failure: the exit code stays as it is. */
function exitOnWriteError(error: NodeJS.ErrnoException): never {
  if (error.code === "EPIPE") process.exit();
  process.stderr.write(`stickd: cannot write the output: ${error.message}\n`);
  process.exit(1);
}

/** Standard output. If it closes the process ends at once, so set `process.exitCode` first. */
export function standardOutput(): Output {
  process.stdout.off("error", exitOnWriteError).on("error", exitOnWriteError);
  return new Output(process.stdout, process.env);
}
