/** What a change came to, and the record of earlier ones. */
import type { RecordedChange } from "../../admin/changes/change.js";
import { describeChange } from "../../admin/changes/describe.js";
import type { Change } from "../../admin/socket/replies.js";
import type { Column, Output } from "../output.js";
import { countOf } from "../progress.js";
import { formatExpiry } from "./units.js";

const RECORD_COLUMNS: Column[] = [
  { title: "TIME" },
  { title: "VIA" },
  { title: "ENTRIES", align: "right" },
  { title: "CHANGE" },
  { title: "REASON" },
];

function countLines({ written, removed, tables = [], heldIn }: Change): string[] {
  if (written !== undefined) return [`set ${countOf(written)}`];
  if (removed === undefined) return [];
  if (removed > 0) return [`removed ${countOf(removed)} from ${tables.join(", ")}`];
  if (!heldIn) return ["removed nothing: no such entry was there"];
  const elsewhere = `it is in ${heldIn.join(", ")}: "stickd clear key" removes it from every table`;
  return ["removed nothing: the key was not there", ...(heldIn.length > 0 ? [elsewhere] : [])];
}

export async function printChange(output: Output, change: Change): Promise<void> {
  const { stored, applied, pending = [], elsewhere = [], expireMs, warnings = [] } = change;
  for (const warning of warnings) process.stderr.write(`stickd: ${warning}\n`);
  await output.lines(countLines(change));
  await output.line(
    ...(applied
      ? [{ text: "applied: ", style: "green" } as const, applied.join(" ") || "no node"]
      : ["forgotten"]),
  );
  if (pending.length > 0)
    await output.line({ text: "pending: ", style: "yellow" }, pending.join(" "));
  if (elsewhere.length > 0) await output.line(`sent to other sites: ${elsewhere.join(" ")}`);
  if (expireMs !== undefined)
    await output.line(`expires: ${expireMs > 0 ? "in " : ""}${formatExpiry(expireMs)}`);
  if (!stored)
    await output.line(
      { text: "not on disk: ", style: "red" },
      "storage is failing, so a restart of stickd may undo this",
    );
}

export function printRecord(output: Output, changes: readonly RecordedChange[]): Promise<void> {
  if (changes.length === 0) return output.line("No change is on record.");
  const rows = changes.map((change) => [
    change.time.replace(/\.\d+Z$/, "Z"),
    change.via,
    change.entries ?? "-",
    describeChange(change),
    change.reason ?? "-",
  ]);
  return output.table(RECORD_COLUMNS, rows);
}
