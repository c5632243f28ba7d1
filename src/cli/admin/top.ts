/** `top` on a terminal: redraws the heaviest keys until it is told to quit. */
import { Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import type { Reply } from "../../admin/socket/replies.js";
import { MAX_TOP } from "../../admin/tables/query.js";
import { Output } from "../output.js";
import { countOf } from "../progress.js";
import { printEntries } from "./print.js";

const REFRESH_MS = 1000;
/** Ranking reads every entry, so a huge table is redrawn less often, to spare stickd. */
const REST_PER_WORK = 4;
/** The title, an empty line, the column titles and the cursor's line. */
const OTHER_ROWS = 4;

const HOME = "\x1b[H\x1b[J";
const NO_WRAP = "\x1b[?7l";
const WRAP = "\x1b[?7h";
const CTRL_C = "\x03";

/** The screen is written at once, so that it does not flicker. */
async function draw(
  { table, ranking }: Extract<Reply, { kind: "top" }>,
  rows: number,
): Promise<void> {
  let screen = "";
  const buffer = new Writable({
    write(chunk: Buffer, _encoding, done): void {
      screen += chunk.toString();
      done();
    },
  });
  const output = new Output(Object.assign(buffer, { isTTY: true }), process.env);
  const { field, entries } = ranking;
  await output.line(
    { text: table.name, style: "bold" },
    ` by ${field}, ${countOf(table.entries)}  `,
    {
      text: `${new Date().toTimeString().slice(0, 8)}  q quits`,
      style: "dim",
    },
  );
  await output.line();
  await printEntries(
    output,
    [field, ...table.fields.filter((other) => other !== field)],
    entries.slice(0, rows),
  );
  process.stdout.write(HOME + NO_WRAP + screen + WRAP);
}

export async function liveTop(rank: (rows: number) => AsyncIterable<Reply>): Promise<never> {
  const { stdin, stdout } = process;
  if (stdin.isTTY) {
    stdin.setRawMode(true).unref();
    stdin.on("data", (keys) => {
      if (keys.includes("q") || keys.includes(CTRL_C)) process.exit();
    });
  }
  for (;;) {
    const startMs = performance.now();
    const rows = Math.min(MAX_TOP, Math.max(1, (stdout.rows || 24) - OTHER_ROWS));
    for await (const reply of rank(rows)) if (reply.kind === "top") await draw(reply, rows);
    await sleep(Math.max(REFRESH_MS, REST_PER_WORK * (performance.now() - startMs)));
  }
}
