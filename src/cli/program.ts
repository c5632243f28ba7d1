/** The `stickd` command. Exits with 0, with 1 for a failure, or with 2 for bad usage. */
import { Command, CommanderError } from "commander";
import { CommandError } from "../admin/tables/errors.js";
import { hideUrlSecrets } from "../config/secrets.js";
import { description, version } from "../manifest.js";
import { StartupError } from "../startup.js";
import { SocketError } from "./admin/client.js";
import { printable } from "./output.js";

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

/** Only the command that is named is loaded, so that those that just use the socket start fast. */
const MODULES: [names: string[], load: () => Promise<(program: Command) => void>][] = [
  [
    ["serve"],
    async () => {
      (await import("./collector.js")).keepHeapSmall();
      return (await import("./serve.js")).addServeCommand;
    },
  ],
  [["status"], async () => (await import("./status.js")).addStatusCommand],
  [
    ["show", "set", "clear", "forget", "top", "watch"],
    async () => (await import("./admin/commands.js")).addAdminCommands,
  ],
  [["export"], async () => (await import("./export.js")).addExportCommand],
  [["import"], async () => (await import("./import.js")).addImportCommand],
  [["decode"], async () => (await import("./decode.js")).addDecodeCommand],
  [["check"], async () => (await import("./check.js")).addCheckCommand],
  [["init"], async () => (await import("./init.js")).addInitCommand],
];

async function exitCodeFor(error: unknown): Promise<number> {
  if (error instanceof CommandError) {
    return error.code === "BAD_REQUEST" || error.code === "AMBIGUOUS" ? EXIT_USAGE : EXIT_FAILURE;
  }
  if (error instanceof StartupError || error instanceof SocketError) return EXIT_FAILURE;
  const { SettingsError } = await import("../config/settings.js");
  if (error instanceof SettingsError) return EXIT_USAGE;
  // Anything else is our bug, and keeps its stack trace.
  throw error;
}

/** What follows `table NAME key`, `show key` or `clear key` is a key, even if it looks like an option. */
function protectKey(args: readonly string[]): string[] {
  const isBare = /^(show|clear) key (?!--help$)/.test(args.slice(0, 3).join(" "));
  const at = isBare
    ? 1
    : args.findIndex((arg, index) => arg === "key" && args[index - 2] === "table");
  const key = at < 0 ? undefined : args.at(at + 1);
  const isOptionsEnd =
    key === "--" &&
    args.at(at + 2)?.startsWith("-") &&
    !/^--(json|ttl|reason|data-dir|socket)/.test(args[at + 2]);
  return key?.startsWith("-") && !isOptionsEnd ? args.toSpliced(at, 2, `key=${key}`) : [...args];
}

const program = new Command("stickd")
  .description(description)
  .version(version)
  .exitOverride()
  .configureOutput({
    outputError: (text, write) => {
      const line = hideUrlSecrets(text.trim()).replaceAll("\n", " ");
      write(`stickd: ${printable(line.replace(/^error: /, ""))}\n`);
    },
  });

const args = protectKey(process.argv.slice(2));
// Before the flags are read, so that not even a usage error waits for a stuck reader.
if (args[0] === "serve") (await import("./stderr.js")).daemonStderr();
const named = MODULES.filter(([names]) => names.includes(args[0]));
for (const [, load] of named.length > 0 ? named : MODULES) (await load())(program);

try {
  await program.parseAsync(args, { from: "user" });
} catch (error) {
  if (error instanceof CommanderError) {
    // Commander has already printed its message, or the help that was asked for.
    process.exitCode = error.exitCode === 0 ? 0 : EXIT_USAGE;
  } else {
    process.exitCode = await exitCodeFor(error);
    const { message } = error as Error;
    // Only the faults of the settings come one to a line.
    const lines = (error as Error).name === "SettingsError" ? message.split("\n") : [message];
    process.stderr.write(`stickd: ${lines.map(printable).join("\n")}\n`);
  }
}
