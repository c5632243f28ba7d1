/** `show`, `set`, `clear`, `forget`, `top` and `watch`: the commands for a running stickd. */
import type { Command } from "commander";
import { parseRequest } from "../../admin/socket/grammar.js";
import type { Reply } from "../../admin/socket/replies.js";
import { standardOutput } from "../output.js";
import { addSocketOptions, ask, type SocketFlags } from "./client.js";
import { printChanges, printListing, printReply } from "./print.js";
import { liveTop } from "./top.js";

interface Flags extends SocketFlags {
  readonly json?: boolean;
  readonly ttl?: string;
  readonly by?: string;
  readonly count?: string;
  readonly once?: boolean;
}

const HELP = {
  show: {
    usage: "peers | info | table [NAME [key KEY | data.FIELD OP VALUE...]]",
    description: "show the peers, the running stickd, its tables, or a table's entries",
    notes: "OP is eq, ne, lt, le, gt or ge. One key is shown with each node's part.",
    examples: [
      "peers",
      "table",
      "table rate.clust data.http_req_rate gt 100",
      "table rate.clust key 192.0.2.1",
      "table bans --json",
    ],
  },
  set: {
    usage: "table NAME key KEY data.FIELD VALUE...",
    description: "set a key's values on every node",
    notes: "Nodes that are away are listed as pending, and get the change when they return.",
    examples: [
      "table bans key 192.0.2.1 data.gpt0 1 --ttl 10m",
      "table users.clust key alice 'data.gpt[2]' 7",
    ],
  },
  clear: {
    usage: "table NAME [key KEY]",
    description: "remove a key, or all keys of a table, from every node and the disk",
    notes: "Nodes that are away are listed as pending, and get the change when they return.",
    examples: ["table bans key 192.0.2.1", "table rate.local"],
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
const WORD_FLAGS = ["ttl", "by", "count"] as const;

async function run(given: readonly string[], flags: Flags): Promise<void> {
  const words = [
    ...given,
    ...WORD_FLAGS.flatMap((name) => (flags[name] === undefined ? [] : [name, flags[name]])),
  ];
  // Bad usage is reported as such, whether or not a stickd is running.
  const { kind } = parseRequest(words);
  const output = standardOutput();
  const isJson = flags.json === true;
  const replies = (more: string[] = []): AsyncGenerator<Reply, void> =>
    ask(flags, "run", [...words, ...more]);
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
      .action((words: string[], flags: Flags) => run([verb, ...words], flags));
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
