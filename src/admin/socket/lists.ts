/** How a list of keys reaches the admin socket: as a payload of text lines, or in frames. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Commands } from "../commands.js";
import { CommandError } from "../tables/errors.js";
import { LIST_LIMITS, MAX_LIST_KEYS, MAX_LIST_LENGTH } from "../tables/query.js";
import { asText, type Channel } from "./channel.js";
import { parseRequest } from "./grammar.js";
import { replyTo, type Reply } from "./replies.js";

const PATIENCE_MS = 30_000;
const PROGRESS_MS = 100;

class Collector {
  readonly keys: string[] = [];
  private length = 0;

  add(key: string): void {
    this.length += key.length;
    if (this.keys.push(key) > MAX_LIST_KEYS || this.length > MAX_LIST_LENGTH)
      throw new CommandError("BAD_REQUEST", LIST_LIMITS);
  }
}

/**
 * As with HAProxy, a last word `<<` or `<<END` announces lines up to an empty one, or up to `END`.
 * That word is taken off. Only a command for a list has one, so elsewhere `<<` can be a key.
 */
export async function readPayload(
  channel: Channel,
  words: string[],
): Promise<string[] | undefined> {
  if (words[3] !== "keys" || !words.at(-1)?.startsWith("<<")) return undefined;
  const end = words.pop()?.slice(2);
  const list = new Collector();
  for (;;) {
    const line = (await channel.read(PATIENCE_MS))?.trim();
    if (line === undefined)
      throw new CommandError("BAD_REQUEST", "the list was cut short, so nothing was changed");
    if (line === end) return list.keys;
    if (line !== "" && !line.startsWith("#")) list.add(line);
  }
}

/** Yields the share that is done, and then the reply. A client that leaves does not stop the work. */
export async function* runWithList(
  commands: Commands,
  args: unknown,
  batches: AsyncIterable<unknown>,
): AsyncGenerator<number | Reply> {
  const request = parseRequest(Array.isArray(args) ? args.map(asText) : []);
  const list = new Collector();
  for await (const batch of batches) for (const key of [batch].flat()) list.add(asText(key));
  let share = 0;
  const onProgress = (done: number): void => void (share = done);
  const work = replyTo(commands, request, "cli", { keys: list.keys, onProgress });
  for (;;) {
    const reply = await Promise.race([work, sleep(PROGRESS_MS, undefined, { ref: false })]);
    yield reply ?? share;
    if (reply) return;
  }
}
