/** One forgotten word turns an unban into the clear of a whole table, so a person is asked first. */
import { createInterface } from "node:readline";
import type { TableSummary } from "../../admin/commands.js";
import type { Reply } from "../../admin/socket/replies.js";
import { CommandError } from "../../admin/tables/errors.js";
import { countOf } from "../progress.js";
import { ask, SocketError, type SocketFlags } from "./client.js";

/** A listing begins with this, and hanging up ends it. */
export async function summaryOf(flags: SocketFlags, table: string): Promise<TableSummary> {
  for await (const reply of ask<Reply>(flags, "run", ["show", "table", table]))
    if (reply.kind === "heading") return reply.table;
  throw new SocketError("stickd gave no answer");
}

/** Throws unless the answer is yes. A script is not asked. */
export async function confirmClear(flags: SocketFlags, table: string): Promise<void> {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return;
  const { name, entries } = await summaryOf(flags, table);
  process.stderr.write(`Remove ${countOf(entries)} from ${name}, on every node? [y/N] `);
  const lines = createInterface({ input: process.stdin });
  const answer: IteratorResult<string, unknown> = await lines[Symbol.asyncIterator]().next();
  lines.close();
  if (answer.done || !/^y(es)?$/i.test(answer.value.trim()))
    throw new CommandError("CONFLICT", "nothing was cleared");
}
