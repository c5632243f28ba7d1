/** `show`, `set`, `clear`, `forget`, `top` and `watch`: the commands for a running stickd. */
import type { Command } from "commander";
import { parseRequest } from "../../admin/socket/grammar.js";
import type { Reply } from "../../admin/socket/replies.js";
import { escapeWord, toWireText } from "../../protocol/text.js";
import { standardOutput } from "../output.js";
import { addSocketOptions, ask, type SocketFlags } from "./client.js";
import { confirmClear } from "./confirm.js";
import { printChanges, printListing, printReply } from "./print.js";
import { reasonOption } from "./reason.js";
import { liveTop } from "./top.js";

interface Flags extends SocketFlags {
  readonly json?: boolean;
  readonly ttl?: string;
  readonly by?: string;
  readonly count?: string;
  readonly since?: string;
  readonly field?: string;
  readonly step?: string;
  readonly limit?: string;
  readonly once?: boolean;
  readonly keys?: string;
  readonly column?: string;
  readonly reason?: string;
  readonly yes?: boolean;
}

const HELP = {
  show: {
    usage:
      "key KEY | changes | history NAME | peers [NAME] | info | table [NAME [key KEY | data.FIELD OP VALUE...]]",
    description:
      "show a key, the latest changes, the peers, the running stickd, its tables or their past",
    notes: "OP is eq, ne, lt, le, gt or ge. One key is shown with each node's part.",
    examples: [
      "key 192.0.2.1",
      "changes",
      "history rate.clust --since 7d --limit 100",
      "peers",
      "table",
      "table rate.clust data.http_req_rate gt 100",
      "table rate.clust key 192.0.2.1",
      "table bans --json",
    ],
  },
  set: {
    usage: "table NAME (key KEY | --keys FILE) data.FIELD VALUE...",
    description: "set the values of a key, or of a list of keys, on every node",
    notes: "Nodes that are away are listed as pending, and get the change when they return.",
    examples: [
      "table bans key 192.0.2.1 data.gpt0 1 --ttl 10m",
      "table bans --keys list.txt data.gpt0 1 --ttl 1d --reason 'ticket 12'",
      "table users.clust key alice 'data.gpt[2]' 7",
    ],
  },
  clear: {
    usage: "key KEY | table NAME [key KEY | --keys FILE | data.FIELD OP VALUE...]",
    description: "remove a key, or some or all keys of a table, from every node and the disk",
    notes: "Nodes that are away are listed as pending, and get the change when they return.",
    examples: [
      "key 192.0.2.1",
      "table bans key 192.0.2.1",
      "table bans --keys list.csv --column ip",
      "table bans data.gpt0 eq 2",
      "table rate.local --yes",
    ],
  },
  forget: {
    usage: "peer NAME",
    description: "take an absent node's counters out of the sums",
    notes: "The tags that it set stay until their keys end.",
    examples: ["peer lb3"],
  },
  top: {
    usage: "NAME",
    description: "show a table's heaviest keys, live",
    notes: "Press q to quit. Piped, or with --json, it prints once.",
    examples: ["rate.clust", "rate.clust --by bytes_out_rate -n 5 --once"],
  },
  watch: {
    usage: "NAME [data.FIELD OP VALUE]...",
    description: "print a table's entries as they change",
    notes: "With --json, each line is one entry.",
    examples: ["bans", "rate.clust data.http_req_rate gt 100 --json"],
  },
};

/** These flags are words on the socket. */
const WORD_FLAGS = ["ttl", "by", "count", "since", "field", "step", "limit"] as const;

/** The one kind of `show` that each of its flags is for. */
const SHOW_FLAGS = [
  ["count", "changes"],
  ["since", "history"],
  ["field", "history"],
  ["step", "history"],
  ["limit", "history"],
] as const;

/** The word after `key` is always the key, so an option in that place leaves the real one over. */
function parseOwn(words: readonly string[], command: Command): void {
  try {
    parseRequest(words);
  } catch (error) {
    const keys = new Set(words.map((word) => word.split("=", 2).join("=")));
    const option = command.options.find(({ long }) => keys.has(`key=${long}`));
    if (option) command.error(`put ${option.long} after the key`);
    throw error;
  }
}

async function run(given: readonly string[], flags: Flags, command: Command): Promise<void> {
  if (flags.column !== undefined && flags.keys === undefined)
    command.error("--column needs --keys");
  if (
    flags.keys !== undefined &&
    (given.at(1) !== "table" || given.length < 3 || /^key($|=)/.test(given.at(3) ?? ""))
  )
    command.error(`--keys takes the place of a key: ${given[0]} table NAME --keys FILE`);
  const own = flags.keys === undefined ? given : given.toSpliced(3, 0, "keys");
  // First without the flags' words, which would be taken for a word that is missing.
  parseOwn(own, command);
  for (const [flag, kind] of given[0] === "show" ? SHOW_FLAGS : []) {
    if (flags[flag] !== undefined && given[1] !== kind)
      command.error(`--${flag} is only for "show ${kind}"`);
  }
  const words = [
    ...own,
    ...WORD_FLAGS.flatMap((name) => (flags[name] === undefined ? [] : [name, flags[name]])),
    ...(flags.reason === undefined ? [] : ["reason", escapeWord(toWireText(flags.reason))]),
  ];
  // Bad usage is reported as such, whether or not a stickd is running.
  const request = parseRequest(words);
  const { kind } = request;
  const output = standardOutput();
  const isJson = flags.json === true;
  const replies = (more: string[] = []): AsyncGenerator<Reply, void> =>
    ask(flags, "run", [...words, ...more]);
  if (flags.keys !== undefined && "table" in request) {
    const { sendList } = await import("./list.js");
    const list = { table: request.table, path: flags.keys, column: flags.column };
    return printReply(output, await sendList(command, flags, words, list), isJson);
  }
  // JSON that does not go to the terminal is read by a script.
  const mayAsk = !flags.yes && (!isJson || output.isTerminal);
  if (kind === "clear" && request.key === undefined && mayAsk)
    await confirmClear(flags, request.table);
  if (kind === "entries") return printListing(output, replies(), isJson);
  if (kind === "watch") return printChanges(output, replies(), isJson);
  if (kind === "top" && output.isTerminal && !isJson && !flags.once) {
    return liveTop((rows) => replies(flags.count === undefined ? ["count", String(rows)] : []));
  }
  for await (const reply of replies()) await printReply(output, reply, isJson);
}

export function addAdminCommands(program: Command): void {
  for (const [verb, { usage, description, notes, examples }] of Object.entries(HELP)) {
    const lines = examples.map((example) => `  stickd ${verb} ${example}`);
    const command = program
      .command(verb)
      .summary(description)
      .description(description)
      .argument("[words...]")
      .usage(`${usage} [options]`)
      .addHelpText("after", `\n${notes}\n\nExamples:\n${lines.join("\n")}`)
      .action((words: string[], flags: Flags, own: Command) => run([verb, ...words], flags, own));
    if (verb === "show") {
      command
        .option("-n, --count <n>", "how many changes (default: 20)")
        .option("--since <duration>", "how far back history goes (default: 1d)")
        .option("--field <field>", "whose history (default: the first rate, else conn_cur)")
        .option(
          "--step <minute|hour|day>",
          "its buckets (default: the finest that is kept so long)",
        )
        .option("--limit <n>", "say how many clients this limit would have hit, and when");
    }
    if (verb === "set" || verb === "clear") {
      command
        .option("--keys <file>", "a list of keys, one a line or in a CSV file; - is standard input")
        .option("--column <name>", "its column of keys, by name or number; 0 is the whole line");
    }
    if (verb === "clear") command.option("-y, --yes", "clear a whole table without asking");
    if (["set", "clear", "forget"].includes(verb)) command.addOption(reasonOption());
    if (verb === "set")
      command.option(
        "--ttl <duration>",
        "how long the entry lives (default, and at most: the table's expire)",
      );
    if (verb === "top") {
      command
        .option(
          "--by <field>",
          "the field to rank by (default: requests, else the first rate or count)",
        )
        .option("-n, --count <n>", "how many keys (default: a screenful, or 20)")
        .option("--once", "print once, even on a terminal");
    }
    addSocketOptions(command.option("--json", "print JSON"));
  }
}
