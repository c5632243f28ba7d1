/** `stickd import`: checks all of its input, and only then gives it to the running stickd. */
import { InvalidArgumentError, type Command } from "commander";
import { CommandError } from "../admin/tables/errors.js";
import { plainName, wireName } from "../admin/transfer/format.js";
import type { ImportResult } from "../admin/transfer/importer.js";
import type { KnownNode } from "../admin/transfer/show-table.js";
import { Spool } from "../admin/transfer/spool.js";
import { parseDurationMs } from "../config/units.js";
import { MAX_PEER_NAME_BYTES, MAX_TIME_MS } from "../protocol/limits.js";
import { addSocketOptions, ask, SocketError, type SocketFlags } from "./admin/client.js";
import { reasonOption } from "./admin/reason.js";
import { withInput } from "./input.js";
import { standardOutput } from "./output.js";
import { countOf, standardProgress, type Progress } from "./progress.js";

interface Flags extends SocketFlags {
  readonly json?: boolean;
  readonly peer?: string;
  readonly reason?: string;
  readonly age?: number;
}

const EXAMPLES = `
A bad line is named, and nothing is imported.

Examples:
  stickd import backup.jsonl
  zcat bans.jsonl.gz | stickd import
  echo "show table fleet/rate.local" | socat - /run/haproxy.sock | stickd import --peer lb1`;

function peerName(text: string): string {
  const name = wireName(text);
  if (/^\S+$/.test(name) && name.length <= MAX_PEER_NAME_BYTES) return plainName(text);
  throw new InvalidArgumentError("Expected a peer name, such as lb1.");
}

function age(text: string): number {
  const ageMs = /[a-z]$/.test(text) ? parseDurationMs(text) : undefined;
  if (ageMs !== undefined && ageMs <= MAX_TIME_MS) return ageMs;
  throw new InvalidArgumentError("Expected a duration up to 24d, such as 90s or 10m.");
}

async function only<T>(replies: AsyncIterable<T>): Promise<T> {
  for await (const reply of replies) return reply;
  throw new SocketError("stickd gave no answer");
}

async function send(spool: Spool, flags: Flags, progress: Progress): Promise<ImportResult> {
  const pieces = spool.text((share) => progress.show("importing", spool.entries, share));
  try {
    return await only(ask<ImportResult>(flags, "import", flags.reason ?? null, pieces));
  } catch (error) {
    if (!(error instanceof SocketError)) throw error;
    throw new SocketError(`${error.message}; some entries may be in, and importing again is safe`);
  }
}

async function report(result: ImportResult, notes: string[], flags: Flags): Promise<void> {
  const { imported, expired, evicted, stored } = result;
  if (!stored) process.exitCode = 1;
  if (evicted > 0) notes.push(`a table is at its cap: ${countOf(evicted)} had to make room`);
  if (!stored) notes.push("the disk is failing: the entries are in use, but not stored");
  for (const note of notes) process.stderr.write(`stickd: ${note}\n`);
  if (flags.json) return standardOutput().json(result);
  const rest = expired > 0 ? `, and left out ${countOf(expired)} that had expired` : "";
  return standardOutput().line(`imported ${countOf(imported)}${rest}`);
}

async function importFile(path: string | undefined, flags: Flags, command: Command): Promise<void> {
  const nodes = await only(ask<KnownNode[]>(flags, "nodes", null));
  const options = { nodes, peer: flags.peer, savedAt: Date.now() - (flags.age ?? 0) };
  const spool = await Spool.open(options).catch((error: unknown) => {
    const reason = (error as Error).message;
    throw new CommandError("CONFLICT", `cannot make a temporary file (set TMPDIR): ${reason}`);
  });
  const progress = standardProgress();
  let result: ImportResult;
  try {
    await withInput(
      command,
      path,
      (input) =>
        spool.fill(input.chunks, () => progress.show("checked", spool.entries, input.share())),
      "; nothing was imported",
    );
    if (spool.isExport && (flags.peer ?? flags.age) !== undefined) {
      command.error('--peer and --age are for output of "show table", and this is an export');
    }
    result = await send(spool, flags, progress);
  } finally {
    progress.clear();
    await spool.close();
  }
  await report(result, spool.notes, flags);
}

export function addImportCommand(program: Command): void {
  const command = program
    .command("import")
    .description(`load an export, or saved output of "show table"`)
    .argument("[file]", "default: standard input")
    .option("--peer <name>", 'the node that the output of "show table" is from', peerName)
    .option("--age <duration>", "how long ago that output was saved (default: just now)", age)
    .addOption(reasonOption())
    .option("--json", "print the result as JSON")
    .addHelpText("after", EXAMPLES)
    .action(importFile);
  addSocketOptions(command);
}
