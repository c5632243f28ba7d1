/** Finds the keys in a list as people keep them. Where it would have to guess, it asks for `--column`. */
import { counted } from "../../admin/status/problem.js";
import { isRange, keyIfAny, quote, readListedKey } from "../../admin/tables/keys.js";
import type { KeyShape } from "../../admin/tables/keys.js";
import { LIST_LIMITS, MAX_LIST_KEYS } from "../../admin/tables/query.js";
import { unescapeText } from "../../protocol/text.js";
import { badList, csvRows, findDelimiter, readContent } from "./list-rows.js";
import { splitRows, withoutComment, type Row } from "./list-rows.js";

export interface List {
  readonly keys: string[];
  /** What was passed over, or may have been misread. */
  readonly notes: string[];
}

interface Layout {
  /** From 0. */
  readonly column: number;
  /** How many rows are titles and header. */
  readonly headRows: number;
}

const MAX_HEAD_ROWS = 20;
const PROGRESS_KEYS = 4096;

/** A key with a typing error, or a host's name, must not pass for a header. */
const MISTYPED_KEY = /^(-?\d|\S*\d\.\d|\S*:\S*:|\S+\.[a-z]+$|[a-z]*(\d[a-z]*){4,}$)/i;

/** A title may begin with one. */
const DATE = /^(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-./]\d\d?[-./]\d{4})(\b|T)(?!\.\d)/;

function isKey(shape: KeyShape, text = ""): boolean {
  return text !== "" && (isRange(text) || keyIfAny(shape, text) !== undefined);
}

function rowsOf(lines: string[], { keyType }: KeyShape, column: string | undefined): Row[] {
  const wholeLines = (): Row[] => splitRows(lines, (line) => [withoutComment(line)]);
  if (column === "0") return wholeLines();
  const { delimiter, count } = findDelimiter(lines);
  if (keyType === "string" && column === undefined) {
    const rows = wholeLines();
    const quoted = rows.filter(({ cells }) => /^".*"$/.test(cells[0])).length;
    if (2 * Math.max(count, quoted) < rows.length || rows.length === 0) return rows;
    throw badList(
      "it seems to have columns: choose one with --column NAME or --column 1, or whole lines with --column 0",
    );
  }
  if (delimiter || keyType === "string") return csvRows(lines, delimiter ?? ",");
  const rows = csvRows(lines, ",");
  // A header's name may have a space.
  if (column !== undefined && rows.some(({ cells }) => isNamed(cells[0], column))) return rows;
  return rows.map(({ line, cells }) => {
    const words = cells.join().split(/\s+/);
    // The two ends of a range are not two columns.
    const range = [3, 2].map((count) => words.slice(0, count).join(" ")).find(isRange);
    return { line, cells: range === undefined ? words : [range] };
  });
}

function isNamed(cell: string, name: string): boolean {
  return cell.toLowerCase() === name.trim().toLowerCase();
}

function byName(rows: readonly Row[], name: string): Layout {
  for (const [at, { line, cells }] of rows.slice(0, MAX_HEAD_ROWS).entries()) {
    const column = cells.findIndex((cell) => isNamed(cell, name));
    if (column < 0) continue;
    if (cells.findLastIndex((cell) => isNamed(cell, name)) === column)
      return { column, headRows: at + 1 };
    throw badList(`line ${line} has two columns named ${quote(name)}: give --column a number`);
  }
  const [{ line, cells }] = rows;
  const first = cells.slice(0, 10).map(quote).join(", ");
  throw badList(`no column is named ${quote(name)} (line ${line} has ${first})`);
}

/** The data begins where keys do. */
function byContent(rows: readonly Row[], shape: KeyShape, chosen: number | undefined): Layout {
  const head = rows.slice(0, MAX_HEAD_ROWS);
  const columnIn = ({ cells }: Row): number =>
    cells.findIndex((cell, at) => at === (chosen ?? at) && isKey(shape, cell));
  const found = head.map(columnIn).find((at) => at >= 0) ?? chosen;
  if (found === undefined && head.some(({ cells }) => cells.length > 1)) {
    const { line } = head[head.length - 1];
    throw badList(`up to line ${line}, no column has a key of type ${shape.keyType}`);
  }
  const column = found ?? 0;
  const start = head.findIndex(({ cells }) => {
    const cell = cells.at(column) ?? "";
    return isKey(shape, cell) || (MISTYPED_KEY.test(cell.slice(0, 200)) && !DATE.test(cell));
  });
  return { column, headRows: Math.max(0, start) };
}

function layoutOf(rows: readonly Row[], shape: KeyShape, column: string | undefined): Layout {
  if (column !== undefined && !/^\d+$/.test(column)) return byName(rows, column);
  const chosen = column === undefined ? undefined : Math.max(0, Number(column) - 1);
  if (shape.keyType === "string") return { column: chosen ?? 0, headRows: 0 };
  return byContent(rows, shape, chosen);
}

function notesOn(rows: readonly Row[], layout: Layout, shape: KeyShape, column = "0"): string[] {
  const { line, cells } = rows[layout.headRows];
  if (!/^\d+$/.test(column)) return [];
  const skipped = rows.slice(0, layout.headRows).map((row) => quote(row.cells.join()));
  if (skipped.length > 0) return [`the keys begin at line ${line}, below ${skipped.join(", ")}`];
  if (shape.keyType !== "string" || column === "0") return [];
  const first = quote(cells[layout.column]);
  return [`${first} is taken as a key; if line ${line} is a header, give --column its name`];
}

/** Strings that are stored otherwise than whoever wrote them may think. */
function changeNotes(rows: readonly Row[], column: number, { keySize }: KeyShape): string[] {
  const note = (isChanged: (text: string) => boolean, what: string): string[] => {
    const found = rows.filter(({ cells }) => isChanged(cells.at(column) ?? ""));
    if (found.length === 0) return [];
    const { line, cells } = found[0];
    const more = found.length > 1 ? ` (and ${counted(found.length - 1, "more line")})` : "";
    return [`line ${line}: ${quote(cells[column])} ${what}${more}`];
  };
  return [
    ...note(
      (text) => /\\[tnre]/.test(text.replaceAll("\\\\", "")),
      "is read with an escape in it; write \\\\ for a backslash",
    ),
    ...note(
      (text) => (unescapeText(text) ?? "").length >= keySize,
      `is cut to the table's len of ${keySize - 1}, and so stands for all keys that begin alike`,
    ),
  ];
}

/** Every key is checked, and the first bad line is named. */
export async function readList(
  chunks: AsyncIterable<Buffer>,
  shape: KeyShape,
  column?: string,
  onProgress?: (count: number, share: number) => void,
): Promise<List> {
  const rows = rowsOf(await readContent(chunks, shape.keyType === "string"), shape, column);
  if (rows.length === 0) throw badList("it has no keys");
  const layout = layoutOf(rows, shape, column);
  const data = rows.slice(layout.headRows);
  if (data.length === 0) throw badList("it has no keys");
  if (data.length > MAX_LIST_KEYS) throw badList(LIST_LIMITS);
  const header = layout.headRows > 0 ? rows[layout.headRows - 1].cells.join() : undefined;
  const keys: string[] = [];
  for (const { line, cells } of data) {
    // Files that were joined have a header each.
    if (header !== undefined && cells.join() === header) continue;
    const text = cells.at(layout.column) ?? "";
    if (text === "") throw badList(`line ${line} has no key in column ${layout.column + 1}`);
    if (text.includes("\uFFFD")) throw badList(`line ${line} is neither UTF-8 nor UTF-16`);
    readListedKey(shape, text, () => `line ${line}`);
    const isRival = (cell: string, at: number): boolean =>
      at !== layout.column && isKey(shape, cell);
    const other = column === undefined ? cells.findIndex(isRival) : -1;
    if (other >= 0) {
      const both = `${quote(text)} and ${quote(cells[other])}`;
      throw badList(
        `line ${line} has both ${both}: choose with --column, or put one key on a line`,
      );
    }
    if (keys.push(text) % PROGRESS_KEYS === 0) onProgress?.(keys.length, keys.length / data.length);
  }
  const changes = shape.keyType === "string" ? changeNotes(data, layout.column, shape) : [];
  return { keys, notes: [...notesOn(rows, layout, shape, column), ...changes] };
}
