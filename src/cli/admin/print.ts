/** Prints the socket's replies, for reading or as JSON. */
import type { Found, Info, TableSummary } from "../../admin/commands.js";
import type { Reply } from "../../admin/socket/replies.js";
import { entryLine } from "../../admin/socket/text.js";
import type { EntryView, KeyDetail } from "../../admin/tables/view.js";
import type { Column, Output, Text } from "../output.js";
import { printChange, printRecord } from "./changes.js";
import { printHistory } from "./history.js";
import { printPeers } from "./peers.js";
import { counted, formatBytes, formatExpiry, formatSpan } from "./units.js";

function entryColumns(first: string, fields: readonly string[]): Column[] {
  return [
    { title: first },
    ...["EXPIRE", ...fields].map((title): Column => ({ title, align: "right" })),
  ];
}

/** No key has a bare space, so this is never mistaken for one. */
function keyText(output: Output, key: string): Text {
  return key === "" && output.isTerminal ? { text: "(empty key)", style: "dim" } : key;
}

function entryRow(
  first: Text,
  { expireMs, data }: Omit<EntryView, "key">,
  fields: readonly string[],
): Text[] {
  return [first, formatExpiry(expireMs), ...fields.map((field) => data[field] ?? "-")];
}

export function printEntries(
  output: Output,
  fields: readonly string[],
  entries: readonly EntryView[],
): Promise<void> {
  const rows = entries.map((entry) => entryRow(keyText(output, entry.key), entry, fields));
  return output.table(entryColumns("KEY", fields), rows);
}

async function printKey(
  output: Output,
  { name, fields }: Pick<TableSummary, "name" | "fields">,
  entry?: KeyDetail,
): Promise<void> {
  if (!entry) return output.line(`${name} does not hold this key.`);
  const { setBy, parts = [], tags = [], reason } = entry;
  await printEntries(output, fields, [entry]);
  if (parts.length > 0) {
    await output.line();
    await output.table(
      entryColumns("PART", fields),
      parts.map((part) => entryRow(part.peer, part, fields)),
    );
  }
  if (setBy !== undefined || tags.length > 0 || reason) await output.line();
  if (setBy !== undefined) await output.line(`last written by ${setBy}`);
  for (const tag of tags) {
    await output.line(
      { text: `${tag.field}=${tag.value}`, style: "cyan" },
      ` set by ${tag.setBy} ${formatSpan(tag.ageMs)} ago`,
    );
  }
  if (reason)
    await output.line(`reason: ${reason.text} (${reason.via}, ${formatSpan(reason.ageMs)} ago)`);
}

async function printFound(output: Output, { tables, searched }: Found): Promise<void> {
  if (searched.length === 0) return output.line("No table can hold such a key.");
  if (tables.length === 0)
    return output.line(`No table holds this key. Looked in: ${searched.join(" ")}`);
  for (const [at, { table: name, fields, entry }] of tables.entries()) {
    if (at > 0) await output.line();
    await output.line({ text: `table ${name}`, style: "cyan" });
    await printKey(output, { name, fields }, entry);
  }
}

function printTables(output: Output, tables: readonly TableSummary[]): Promise<void> {
  if (tables.length === 0) return output.line("No node has defined a table yet.");
  const columns = ["TABLE", "ROLE", "TYPE", "ENTRIES", "EXPIRE", "FIELDS"].map((title): Column =>
    ["ENTRIES", "EXPIRE"].includes(title) ? { title, align: "right" } : { title },
  );
  const rows = tables.map(({ name, role, keyType = "-", entries, expireMs, fields }) => [
    name,
    role,
    keyType,
    entries,
    formatExpiry(expireMs),
    fields.join(),
  ]);
  return output.table(columns, rows);
}

async function printInfo(output: Output, { peers, storage, ...info }: Info): Promise<void> {
  const disk: Text = storage.isHealthy
    ? { text: "healthy", style: "green" }
    : { text: "failing", style: "red" };
  const lines: [string, ...Text[]][] = [
    ["Name", info.name],
    ["Version", info.version],
    ["Pid", info.pid],
    ["Uptime", formatSpan(info.uptimeMs)],
    ["Memory", formatBytes(info.memoryBytes)],
    ["Peers", `${peers.known} known, ${peers.connected} connected, ${peers.inSync} in sync`],
    ["Tables", info.tables],
    ["Entries", info.entries],
    ["Mismatches", info.mismatches > 0 ? { text: info.mismatches, style: "yellow" } : 0],
    ["Data folder", info.dataDir],
    [
      "Storage",
      disk,
      `, ${formatBytes(storage.sizeBytes)}, ${counted(storage.failures, "failure")}, ${counted(storage.damagedFiles, "damaged file")}`,
    ],
  ];
  for (const [title, ...rest] of lines) {
    await output.line(
      { text: `${title}:`.padEnd(output.isTerminal ? 12 : 0), style: "bold" },
      " ",
      ...rest,
    );
  }
}

/** For the commands that have one reply. */
export function printReply(output: Output, reply: Reply, isJson: boolean): Promise<void> {
  switch (reply.kind) {
    case "info":
      return isJson ? output.json(reply.info) : printInfo(output, reply.info);
    case "peers":
      return isJson
        ? output.json({ peers: reply.peers, refused: reply.refused, ...reply.sites })
        : printPeers(output, reply.peers, reply.sites, reply.refused);
    case "tables":
      return isJson ? output.json({ tables: reply.tables }) : printTables(output, reply.tables);
    case "key":
      return isJson
        ? output.json({ entries: reply.entry ? [reply.entry] : [] })
        : printKey(output, reply.table, reply.entry);
    case "top":
      return isJson
        ? output.json(reply.ranking)
        : printEntries(output, reply.table.fields, reply.ranking.entries);
    case "found":
      return isJson ? output.json(reply.found) : printFound(output, reply.found);
    case "changes":
      return isJson ? output.json({ changes: reply.changes }) : printRecord(output, reply.changes);
    case "history":
      return isJson ? output.json(reply.history) : printHistory(output, reply.history);
    case "change":
      if (!reply.change.stored) process.exitCode = 1;
      return isJson ? output.json(reply.change) : printChange(output, reply.change);
    case "help":
    case "status":
    case "heading":
    case "entries":
      throw new Error(`a reply of the kind ${reply.kind} was not asked for`);
  }
}

async function* flatten<T>(
  replies: AsyncIterable<Reply>,
  convert: (entry: EntryView) => T,
): AsyncGenerator<T> {
  for await (const reply of replies)
    if (reply.kind === "entries") for (const entry of reply.entries) yield convert(entry);
}

export async function printListing(
  output: Output,
  replies: AsyncGenerator<Reply, void>,
  isJson: boolean,
): Promise<void> {
  if (isJson)
    return output.jsonList(
      "entries",
      flatten(replies, (entry) => entry),
    );
  const { value: heading } = await replies.next();
  const fields = heading?.kind === "heading" ? heading.table.fields : [];
  const rows = flatten(replies, (entry) => entryRow(keyText(output, entry.key), entry, fields));
  return output.table(entryColumns("KEY", fields), rows);
}

export async function printChanges(
  output: Output,
  replies: AsyncIterable<Reply>,
  isJson: boolean,
): Promise<void> {
  for await (const reply of replies) {
    if (reply.kind === "heading") process.stderr.write(`watching ${reply.table.name}\n`);
    if (reply.kind !== "entries") continue;
    const time = new Date().toISOString();
    for (const entry of reply.entries) {
      await (isJson
        ? output.json({ time, ...entry })
        : output.line({ text: time, style: "dim" }, " ", entryLine(entry)));
    }
  }
}
