/** `show history`: finds the series that an operator means. */
import type { Field, History } from "../history/history.js";
import type { Question, Report } from "../history/report.js";
import { escapeWord, unescapeText } from "../protocol/text.js";
import { isNameFor, type Door } from "../sync/index.js";
import { findTable } from "./tables/directory.js";
import { CommandError } from "./tables/errors.js";
import { quote } from "./tables/keys.js";

export interface HistoryQuestion extends Question {
  /** By default the table's first rate, else `conn_cur`. */
  readonly field?: string;
}

export interface HistoryView extends Report {
  readonly table: string;
  readonly field: string;
  /** All that have history. */
  readonly fields: string[];
  /** Of a rate. */
  readonly periodMs?: number;
}

/** History outlasts a table that is empty and whose nodes are away. */
function findFields(door: Door, history: History, written: string): [string, Field[]] {
  try {
    const { name, stores } = findTable(door, written);
    return [escapeWord(name), history.fieldsOf(stores[0])];
  } catch (error) {
    const name = unescapeText(written);
    if (!(error instanceof CommandError) || error.code === "AMBIGUOUS" || !name) throw error;
    const { stem } = door.assignmentOf(name);
    const fields = history.formerFieldsOf((other) => isNameFor(stem, other));
    if (fields.length === 0) throw error;
    return [escapeWord(name), fields];
  }
}

/** Takes the spellings that `findColumn` does. */
function findField(fields: readonly Field[], written: string): Field | undefined {
  const [, name = "", period] = /^(?:data\.)?(.*?)(?:\((\d+)\))?$/s.exec(written) ?? [];
  return [name, name.replace(/^gpc(\d+)_rate$/, "gpc_rate[$1]"), `${name}[0]`]
    .flatMap((wanted) => fields.filter(({ series }) => series.field === wanted))
    .find(({ series }) => !period || series.periodMs === Number(period));
}

function usualField(all: readonly Field[]): Field {
  const inUse = all.filter(({ isInUse }) => isInUse);
  const choices = inUse.length > 0 ? inUse : all;
  return choices.find(({ series }) => series.periodMs > 0) ?? choices[0];
}

export async function describeHistory(
  door: Door,
  history: History | undefined,
  written: string,
  question: HistoryQuestion,
): Promise<HistoryView> {
  if (!history) throw new CommandError("HISTORY_OFF", "stickd runs with --no-history");
  const [table, all] = findFields(door, history, written);
  if (all.length === 0) {
    const why = "only the rates and conn_cur of a local table and its cluster table do";
    throw new CommandError("NO_HISTORY", `${table} has no history: ${why}`);
  }
  const fields = all.map(({ name }) => name);
  const field = question.field === undefined ? usualField(all) : findField(all, question.field);
  if (!field) {
    const missing = `${table} has no history of ${quote(question.field ?? "")}`;
    throw new CommandError("BAD_REQUEST", `${missing} (it has ${fields.join(", ")})`);
  }
  const periodMs = field.series.periodMs || undefined;
  const report = await history.report(field.series, question);
  return { table, field: field.name, fields, periodMs, ...report };
}
