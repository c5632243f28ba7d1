/** `--keys`: checks all of a list, and only then gives it to the running stickd. */
import { Readable } from "node:stream";
import type { Command } from "commander";
import type { Reply } from "../../admin/socket/replies.js";
import { CommandError } from "../../admin/tables/errors.js";
import { withInput } from "../input.js";
import { standardProgress } from "../progress.js";
import { ask, SocketError, type SocketFlags } from "./client.js";
import { summaryOf } from "./confirm.js";
import { readList } from "./list-file.js";

/** In characters. With JSON's escapes, a frame stays far below the socket's limit. */
const BATCH_LENGTH = 32_768;

function* batchesOf(keys: readonly string[]): Generator<string[]> {
  for (let from = 0, to = 0; from < keys.length; from = to) {
    for (let length = 0; to < keys.length && length < BATCH_LENGTH; to++) length += keys[to].length;
    yield keys.slice(from, to);
  }
}

export async function sendList(
  command: Command,
  flags: SocketFlags,
  words: readonly string[],
  { table, path, column }: { table: string; path: string; column?: string },
): Promise<Reply> {
  const { name, keyType, keySize } = await summaryOf(flags, table);
  if (!keyType || !keySize) throw new CommandError("CONFLICT", `${name} is ignored`);
  const progress = standardProgress();
  try {
    const { keys, notes } = await withInput(
      command,
      path,
      ({ chunks }) =>
        readList(chunks, { keyType, keySize }, column, (count, share) =>
          progress.show("checked", count, share),
        ),
      "; nothing was changed",
    );
    progress.clear();
    for (const note of notes) process.stderr.write(`stickd: ${note}\n`);
    const verb = words[0] === "set" ? "setting" : "clearing";
    const batches = Readable.from(batchesOf(keys));
    for await (const reply of ask<number | Reply>(flags, "runList", words, batches)) {
      if (typeof reply !== "number") return reply;
      progress.show(verb, keys.length, reply);
    }
    throw new SocketError("stickd gave no answer");
  } finally {
    progress.clear();
  }
}
