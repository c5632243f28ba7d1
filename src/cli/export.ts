/** `stickd export`: prints the running stickd's state as JSON Lines. */
import type { Command } from "commander";
import { addSocketOptions, ask, type SocketFlags } from "./admin/client.js";
import { standardOutput } from "./output.js";
import { standardProgress } from "./progress.js";

const EXAMPLES = `
Examples:
  stickd export > backup.jsonl
  stickd export bans | gzip > bans.jsonl.gz
  stickd export --data-dir old | stickd import --data-dir new`;

async function exportTables(table: string | undefined, flags: SocketFlags): Promise<void> {
  const output = standardOutput();
  const progress = standardProgress(!output.isTerminal);
  let entries = 0;
  try {
    for await (const lines of ask<string[]>(flags, "export", table)) {
      await output.lines(lines);
      if (/^{"type":"(entry|sum)"/.test(lines.at(0) ?? "")) entries += lines.length;
      progress.show("exported", entries);
    }
  } finally {
    progress.clear();
  }
}

export function addExportCommand(program: Command): void {
  const command = program
    .command("export")
    .description("print all tables, or one, as JSON Lines that import reads")
    .argument("[table]", "either table of a pair stands for both")
    .option("--json", "the output is JSON Lines with or without this")
    .addHelpText("after", EXAMPLES)
    .action(exportTables);
  addSocketOptions(command);
}
