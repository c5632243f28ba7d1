/** The admin socket's side of `export` and `import`. */
import { isReason } from "../changes/origin.js";
import { asText } from "../socket/channel.js";
import type { Handler } from "../socket/server.js";
import type { Running } from "../tables/table-commands.js";
import { exportLines, knownNodes } from "./exporter.js";
import { importLines } from "./importer.js";
import { readLines } from "./text-input.js";

async function* asBytes(pieces: AsyncIterable<unknown>): AsyncGenerator<Buffer> {
  for await (const piece of pieces) yield Buffer.from(asText(piece));
}

export function transferHandlers(running: Running): Record<string, Handler> {
  return {
    export: (table) => exportLines(running, typeof table === "string" ? table : undefined),
    /** What `show table` leaves out is taken from these. */
    async *nodes() {
      yield await Promise.resolve(knownNodes(running.engine));
    },
    /** The input is the text of an export, in pieces cut anywhere. */
    async *import(reason, pieces) {
      const origin = { via: "cli", reason: isReason(reason) ? reason : undefined } as const;
      yield await importLines(running, readLines(asBytes(pieces)), origin);
    },
  };
}
