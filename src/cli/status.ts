/** `stickd status`: exits with 1 unless the fleet is well. */
import type { Command } from "commander";
import type { Reply } from "../admin/socket/replies.js";
import type { Status } from "../admin/status/status.js";
import { statusLines } from "../admin/status/text.js";
import { addSocketOptions, ask, SocketError, type SocketFlags } from "./admin/client.js";
import { standardOutput } from "./output.js";

const EPILOGUE = `
It covers the nodes, their tables, the caps, the disk and Redis. It exits with 1 if
anything is wrong, and also if no stickd answers.

Examples:
  stickd status
  stickd status --json`;

/** A stickd that does not answer is a status like any other, so that a monitor gets its JSON. */
async function fetchStatus(flags: SocketFlags): Promise<Status> {
  try {
    for await (const reply of ask<Reply>(flags, "run", ["status"])) {
      if (reply.kind === "status") return reply.status;
    }
    throw new SocketError("stickd gave no status");
  } catch (error) {
    if (!(error instanceof SocketError)) throw error;
    const fix = "if it should be running there, read its log, such as with journalctl -u stickd";
    return {
      ok: false,
      summary: "The fleet's state is unknown: stickd does not answer.",
      problems: [{ code: "STICKD_UNREACHABLE", message: error.message, fix }],
      omitted: 0,
    };
  }
}

async function run(flags: SocketFlags & { readonly json?: boolean }): Promise<void> {
  const status = await fetchStatus(flags);
  const output = standardOutput();
  if (!status.ok) process.exitCode = 1;
  if (flags.json) return output.json(status);
  const [summary, ...rest] = statusLines(status);
  await output.lines([{ text: summary, style: status.ok ? "green" : "red" }, ...rest]);
}

export function addStatusCommand(program: Command): void {
  const command = program
    .command("status")
    .description("say whether the fleet is well, and how to fix what is not")
    .option("--json", "print JSON")
    .addHelpText("after", EPILOGUE)
    .action(run);
  addSocketOptions(command);
}
