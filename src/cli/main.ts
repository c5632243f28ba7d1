#!/usr/bin/env node
/** The `stickd` command. Exits with 0, with 1 for a failure, or with 2 for bad usage. */
import { Command, CommanderError } from "commander";
import { SettingsError } from "../config/settings.js";
import { description, version } from "../manifest.js";
import { StartupError } from "../startup.js";
import { addCheckCommand } from "./check.js";
import { addInitCommand } from "./init.js";
import { addServeCommand } from "./serve.js";

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

function exitCodeFor(error: unknown): number {
  // Commander has already printed its message, or the help that was asked for.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE;
  // Anything else is our bug, and keeps its stack trace.
  if (!(error instanceof SettingsError || error instanceof StartupError)) throw error;
  process.stderr.write(`stickd: ${error.message}\n`);
  return error instanceof SettingsError ? EXIT_USAGE : EXIT_FAILURE;
}

const program = new Command("stickd")
  .description(description)
  .version(version)
  .exitOverride()
  .configureOutput({
    outputError: (text, write) => {
      const line = text.trim().replaceAll("\n", " ");
      write(`stickd: ${line.replace(/^error: /, "")}\n`);
    },
  });
addServeCommand(program);
addCheckCommand(program);
addInitCommand(program);

try {
  await program.parseAsync();
} catch (error) {
  process.exitCode = exitCodeFor(error);
}
