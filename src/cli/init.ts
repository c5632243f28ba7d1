/** `stickd init`: prints a haproxy.cfg to start from. */
import { Argument, InvalidArgumentError, Option, type Command } from "commander";
import { parseAddress, type Address } from "../peers/address.js";
import { formatDuration } from "../config/check/words.js";
import {
  MAX_PERIOD_MS,
  RECIPE_NAMES,
  renderRecipe,
  type RecipeName,
  type RecipeOptions,
} from "../config/recipes.js";
import { SETTINGS } from "../config/schema.js";
import { parseDurationMs } from "../config/units.js";
import { standardOutput } from "./output.js";

const MAX_LIMIT = 2 ** 31 - 1;

const EXAMPLES = `
Examples:
  stickd init > haproxy.cfg
  stickd init quota --limit 5000 --period 1h
  stickd init bans -L lb2 --sidecar-address 10.0.0.5:10000`;

type Flags = Omit<RecipeOptions, "periodMs"> & { readonly period?: number };

function peerName(text: string): string {
  if (/^[\w.-]{1,64}$/.test(text) && !text.startsWith(SETTINGS.name.default)) return text;
  throw new InvalidArgumentError(
    `Expected up to 64 letters, digits, ".", "-" or "_", not beginning with ${SETTINGS.name.default}.`,
  );
}

function address(text: string): Address {
  const parsed = parseAddress(text);
  if (parsed && parsed.port > 0) return parsed;
  throw new InvalidArgumentError("Expected HOST:PORT.");
}

function limit(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_LIMIT) return Number(text);
  throw new InvalidArgumentError(`Expected a whole number from 1 to ${MAX_LIMIT}.`);
}

/** The lower bound catches `--period 60`, which HAProxy would read as milliseconds. */
function period(text: string): number {
  const periodMs = parseDurationMs(text) ?? 0;
  if (periodMs >= 1000 && periodMs <= MAX_PERIOD_MS) return periodMs;
  throw new InvalidArgumentError(
    `Expected a duration from 1s to ${formatDuration(MAX_PERIOD_MS)}, such as 10s or 24h.`,
  );
}

function addressOption(flags: string, description: string, preset: string): Option {
  return new Option(flags, description).argParser(address).default(address(preset), preset);
}

async function init(name: RecipeName, flags: Flags, command: Command): Promise<void> {
  if (name === "sticky" && (flags.limit ?? flags.period) !== undefined) {
    command.error("sticky counts nothing, so it takes neither --limit nor --period");
  }
  await standardOutput().lines(renderRecipe(name, { ...flags, periodMs: flags.period }));
}

export function addInitCommand(program: Command): void {
  program
    .command("init")
    .description("print a haproxy.cfg that works with stickd")
    .addArgument(
      new Argument("[recipe]", "what it does").choices(RECIPE_NAMES).default(RECIPE_NAMES[0]),
    )
    .option("--limit <count>", "requests in a period; for bans, client errors", limit)
    .option("--period <time>", "the time that the limit is for", period)
    .option("-L, --localpeer <name>", "this node's peer name", peerName, "lb1")
    .addOption(
      addressOption("--local-address <host:port>", "this node's peer address", "127.0.0.1:10001"),
    )
    .addOption(
      addressOption("--sidecar-address <host:port>", "stickd's address", SETTINGS.bind.default),
    )
    .addHelpText("after", EXAMPLES)
    .action(init);
}
