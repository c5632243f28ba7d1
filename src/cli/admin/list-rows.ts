/** Takes a list file apart into rows and cells, without its comments and blank lines. */
import { CsvError, parse } from "csv-parse/sync";
import { CommandError } from "../../admin/tables/errors.js";
import { LIST_LIMITS, MAX_LIST_LENGTH } from "../../admin/tables/query.js";
import { readLines } from "../../admin/transfer/text-input.js";

export interface Row {
  /** From 1. */
  readonly line: number;
  readonly cells: readonly string[];
}

/** Of two that are equally common the first wins, since text and numbers have commas of their own. */
const DELIMITERS = ["\t", ";", "|", ","];
/** `sep=` is how Excel is told a file's separator, and a fence comes with a list from a chat. */
const COMMENT = /^(#|(;|\/\/)(\s(?!\s*;)|$)|sep=.$|```\w*$)/;
/** The line below a Markdown table's header. */
const RULE = /^\|( ?:?-{2,}:? ?\|)+$/;
/** Only a string can have these marks in it, so after any other key they need no space. */
const TIGHT_COMMENT = /^([\s\da-f.:/]*?)(#(?!.*[,;|\t])|\/\/).*/is;

/** Such a comment goes before the line is split, since it may have separators and addresses. */
const AFTER_LONE_KEY = /^([^",;|\t#]*|\s*"[^"]*")(?<!\\)\s#.*/s;

function endsInQuotes(line: string): boolean {
  return line.includes('"') && /(^|[,;|\t]) *"/.test(line.replace(/"[^"]*"/g, "x"));
}

function uncommented(line: string, hasStrings: boolean): string {
  const kept = line.replace(AFTER_LONE_KEY, "$1");
  return hasStrings ? kept : kept.replace(TIGHT_COMMENT, "$1");
}

export function badList(message: string): CommandError {
  return new CommandError("BAD_REQUEST", message);
}

/** Comments come out as empty lines, so that the others keep their numbers. */
export async function readContent(
  chunks: AsyncIterable<Buffer>,
  hasStrings: boolean,
): Promise<string[]> {
  const content: string[] = [];
  let length = 0;
  let isInQuotes = false;
  for await (const lines of readLines(chunks)) {
    for (const written of lines) {
      if ((length += written.length + 1) > MAX_LIST_LENGTH) throw badList(LIST_LIMITS);
      if (written.includes("\0"))
        throw badList(`line ${content.length + 1} is not text: save a spreadsheet as CSV`);
      // Files that were joined have a byte-order mark each.
      const line = written.replace(/^\uFEFF/, "");
      const text = line.trim();
      const isBlank = text === "" || COMMENT.test(text) || RULE.test(text);
      const kept: string = isInQuotes ? line : isBlank ? "" : uncommented(line, hasStrings);
      isInQuotes = endsInQuotes(isInQuotes ? `"${kept}` : kept);
      content.push(kept);
    }
  }
  return content;
}

export function withoutComment(text: string): string {
  return text.replace(/(?<!\\)\s#.*/s, "").trim();
}

/** The separator that the most lines have outside quotes, and how many those are. */
export function findDelimiter(lines: readonly string[]): { delimiter?: string; count: number } {
  const bare = lines.map((line) => withoutComment(line.replace(/"[^"]*"/g, "x")));
  let best: { delimiter?: string; count: number } = { count: 0 };
  for (const delimiter of DELIMITERS) {
    const count = bare.filter((line) => line.includes(delimiter)).length;
    if (count > best.count) best = { delimiter, count };
  }
  return best;
}

export function splitRows(lines: readonly string[], split: (line: string) => string[]): Row[] {
  return lines
    .map((text, at) => ({ line: at + 1, cells: split(text) }))
    .filter(({ cells }) => cells.some(Boolean));
}

export function csvRows(lines: readonly string[], delimiter: string): Row[] {
  // The parser is many times slower, and only quotes need it.
  if (!lines.some((line) => line.includes('"')))
    return splitRows(lines, (line) => line.split(delimiter).map(withoutComment));
  const rows: Row[] = [];
  let line = 1;
  try {
    parse(lines.join("\n"), {
      delimiter,
      record_delimiter: "\n",
      relax_column_count: true,
      relax_quotes: true,
      ltrim: delimiter !== "\t",
      cast: (cell, { quoting }) => (quoting ? cell.trim() : withoutComment(cell)),
      on_record(cells: string[], { lines: lastLine }) {
        if (cells.some(Boolean)) rows.push({ line, cells });
        line = lastLine + 1;
        return null;
      },
    });
  } catch (error) {
    throw error instanceof CsvError ? badList(`line ${line}: a quote is not closed`) : error;
  }
  return rows;
}
