/**
 * Checks the whole input of an import, and keeps it on disk as an export meanwhile. What is then
 * sent is what was checked, even if the input was a pipe or is written to.
 */
import { randomUUID } from "node:crypto";
import { open, unlink, type FileHandle } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { CommandError } from "../tables/errors.js";
import { Checker } from "./checker.js";
import { badLine, parseLine, VERSION, type Line } from "./format.js";
import { ShowTable, type ShowTableOptions } from "./show-table.js";
import { readLines } from "./text-input.js";

const PIECE_LENGTH = 64 * 1024;

export class Spool {
  entries = 0;
  private readonly checker = new Checker();
  private isAtEnd = false;
  private form: ShowTable | "export" | undefined;

  private constructor(
    private readonly file: FileHandle,
    private readonly options: ShowTableOptions,
  ) {}

  /** The file has no name, so no one else can open it, and it goes however the process ends. */
  static async open(options: ShowTableOptions): Promise<Spool> {
    const path = join(tmpdir(), `stickd-import-${randomUUID()}`);
    const file = await open(path, "wx+", 0o600);
    await unlink(path);
    return new Spool(file, options);
  }

  get isExport(): boolean {
    return this.form === "export";
  }

  get notes(): string[] {
    return this.form instanceof ShowTable ? [...this.form.notes] : [];
  }

  /** Throws a `CommandError` that names the first bad line. */
  async fill(chunks: AsyncIterable<Buffer>, onProgress: () => void): Promise<void> {
    let number = 1;
    try {
      for await (const lines of readLines(chunks, () => (this.isAtEnd = true))) {
        let checked = "";
        for (const text of lines) {
          checked += this.take(text.trim());
          number++;
        }
        await this.file.appendFile(checked);
        onProgress();
      }
    } catch (error) {
      throw error instanceof CommandError ? badLine(`line ${number}: ${error.message}`) : error;
    }
    if (!this.form) throw badLine("the input is empty");
    if (this.form !== "export") for (const line of this.form.end()) this.checker.take(line);
    this.checker.finish();
  }

  /** The export, with all nodes and tables before the first entry. */
  async *text(onProgress: (share: number) => void): AsyncGenerator<string> {
    const { nodes, tables } = this.checker;
    const head: Line[] = [{ type: "export", version: VERSION }, ...nodes.values(), ...tables];
    const opening = head.map((line) => `${JSON.stringify(line)}\n`).join("");
    for (let at = 0; at < opening.length; at += PIECE_LENGTH) {
      yield opening.slice(at, at + PIECE_LENGTH);
    }
    const { size } = await this.file.stat();
    const pieces = this.file.createReadStream({ start: 0, encoding: "utf8" });
    for await (const piece of pieces) {
      yield piece as string;
      onProgress(pieces.bytesRead / size);
    }
    yield JSON.stringify({ type: "end" });
  }

  close(): Promise<void> {
    return this.file.close();
  }

  /** Returns the text to keep. */
  private take(text: string): string {
    if (text === "") return "";
    if (text.includes("\ufffd")) throw badLine("is not UTF-8; write other bytes as \\xNN");
    if (!this.form) {
      // A shell's prompt can begin with a bracket too.
      this.form = /^(\{|\[\s*([{"\]]|$))/.test(text) ? "export" : new ShowTable(this.options);
      if (this.form !== "export") for (const line of this.form.begin()) this.checker.take(line);
    }
    const lines = this.form === "export" ? [parseLine(text)] : this.form.take(text, this.isAtEnd);
    const entries = lines.filter((line) => this.checker.take(line));
    this.entries += entries.length;
    return entries.map((line) => `${JSON.stringify(line)}\n`).join("");
  }
}
