// What an operator has: the `stickd` command, and text lines on the socket.
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { runProgram } from "../cli/run.js";
import type { Stickd } from "../support/index.js";

export function operatorOf(stickd: Stickd) {
  const { dataDir } = stickd;
  const socketPath = join(dataDir, "admin.sock");
  const run = (...words: string[]) =>
    runProgram(process.execPath, [stickd.main, ...words, "--data-dir", dataDir]);
  return {
    socketPath,
    run,
    /** The words are split at spaces, and `more` follow as they are. */
    async json(words: string, ...more: string[]) {
      const { exit, stdout, stderr } = await run(...words.split(" "), ...more, "--json");
      if (exit !== 0) throw new Error(`${words} exited with ${String(exit)}: ${stderr}`);
      return JSON.parse(stdout);
    },
    /** Hangs up its sending side at once, as `echo | socat` does. */
    say: (line: string) => text(connect(socketPath).end(`${line}\n`)),
  };
}
