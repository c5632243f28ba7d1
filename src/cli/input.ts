/** The file that a command reads, or its standard input. */
import { open } from "node:fs/promises";
import type { Command } from "commander";
import { CommandError } from "../admin/tables/errors.js";

export interface Input {
  readonly chunks: AsyncIterable<Buffer>;
  /** How much has been read, from 0 to 1. Of a pipe that is not known. */
  share(): number | undefined;
}

const REASONS = new Map([
  ["ENOENT", "no such file"],
  ["EACCES", "permission denied"],
  ["EISDIR", "it is a folder"],
]);

async function openInput(path: string): Promise<Input> {
  if (path === "-") return { chunks: process.stdin, share: () => undefined };
  const file = await open(path);
  const { size } = await file.stat();
  const chunks = file.createReadStream();
  return { chunks, share: () => (size > 0 ? chunks.bytesRead / size : undefined) };
}

/** What goes wrong is put down to the input by name, and is a failure rather than bad usage. */
export async function withInput<T>(
  command: Command,
  path: string | undefined,
  read: (input: Input) => Promise<T>,
  consequence = "",
): Promise<T> {
  if (path === undefined && process.stdin.isTTY) command.error("name a file, or pipe the input in");
  try {
    return await read(await openInput(path ?? "-"));
  } catch (error) {
    const { code = "", message, syscall } = error as NodeJS.ErrnoException;
    if (!(error instanceof CommandError) && syscall === undefined) throw error;
    const name = path === undefined || path === "-" ? "standard input" : path;
    throw new CommandError("CONFLICT", `${name}: ${REASONS.get(code) ?? message}${consequence}`);
  }
}
