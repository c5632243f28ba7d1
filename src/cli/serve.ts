/** `stickd serve`: runs the sidecar until a signal stops it. */
import type { Command } from "commander";
import { DEFAULTS, parseSettings } from "../config/settings.js";
import { startSidecar } from "../sidecar.js";
import { DEFAULT_ENGINE_OPTIONS } from "../sync/options.js";
import { createLog } from "./log.js";

const EXAMPLES = `
Examples:
  stickd serve
  stickd serve --bind 10.0.0.5:10000 --peer 'lb-*'
  stickd serve --peer lb1=10.0.0.11:10000 --pair hits=hits_total --write-to native`;

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Repeats are ignored: a terminal and `npm run` both pass on one Ctrl-C, and a stop is bounded. */
function stopSignal(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    process.on("SIGTERM", resolve).on("SIGINT", resolve);
  });
}

async function serve(flags: unknown): Promise<void> {
  const settings = parseSettings(flags, process.env);
  const stopped = stopSignal();
  const notify = await createLog();
  const sidecar = await startSidecar(settings, notify);
  const signal = await stopped;
  await sidecar.stop();
  notify({ level: "info", code: "STOPPED", message: "stickd has stopped", fields: { signal } });
}

export function addServeCommand(program: Command): void {
  const { maxEntries, forgetAfterMs } = DEFAULT_ENGINE_OPTIONS;
  program
    .command("serve")
    .description("join HAProxy nodes as a peer and merge their stick tables")
    .option("--name <name>", `the name in the nodes' peer lines (default: ${DEFAULTS.name})`)
    .option("--bind <host:port>", `where peers connect (default: ${DEFAULTS.bind})`)
    .option("--http <host:port>", `where /healthz and /readyz answer (default: ${DEFAULTS.http})`)
    .option(
      "--data-dir <dir>",
      "the data folder (default: $STATE_DIRECTORY, else stickd in the XDG state folder)",
    )
    .option(
      "--peer <name[=host:port]>",
      "admit this name or pattern, and dial it if it has an address; repeatable (default: admit anyone)",
      collect,
    )
    .option("--pair <local=cluster>", "sum a table into another, by name; repeatable", collect)
    .option(
      "--write-to <native|emulate>",
      "native: cluster tables have write-to; emulate: stickd writes tags into local tables",
    )
    .option("--no-relay", "do not pass shared tables on, for nodes that also peer with each other")
    .option("--max-entries <count>", `the cap for each table and node (default: ${maxEntries})`)
    .option(
      "--forget-after <time>",
      `drop an absent node's counters after this long (default: ${forgetAfterMs / 3_600_000}h)`,
    )
    .addHelpText("after", EXAMPLES)
    .action(serve);
}
