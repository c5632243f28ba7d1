/** Ends a run whose case does not return. A thread of its own, since a busy loop stops all timers. */
import { Worker } from "node:worker_threads";

const SOURCE = `
  const { writeSync } = require("node:fs");
  const { parentPort, workerData: patienceMs } = require("node:worker_threads");
  let timer;
  parentPort.on("message", (replay) => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      writeSync(2, "a case hangs: " + replay + "\\n");
      process.kill(process.pid, "SIGKILL");
    }, patienceMs);
  });
`;

export function startWatchdog(patienceMs: number) {
  const worker = new Worker(SOURCE, { eval: true, workerData: patienceMs, execArgv: [] });
  return {
    /** Called as each case begins, with the command that replays it. */
    watch: (replay: string) => worker.postMessage(replay),
    stop: () => worker.terminate(),
  };
}
