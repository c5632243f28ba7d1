/** A table's values by the names that operators read and type. */
import { escapeWord, unescapeText } from "../../protocol/text.js";
import { fieldsOf, type Cell, type Layout } from "../../sync/values/layout.js";
import { rateOf } from "../../sync/values/projection.js";
import type { ServerNames } from "../../sync/values/server-names.js";
import type { Rows } from "../../table/rows.js";
import { CommandError } from "./errors.js";

/** Integers past 2^53 are strings, and so is `server_key`. */
export type Value = number | string;

export interface Column {
  /** `http_req_rate`, `gpc[1]`; with a period in parentheses only where nodes disagree on it. */
  readonly name: string;
  readonly cell: Cell;
}

const MAX_U32 = 0xffff_ffffn;

export function columnsOf(layout: Layout): Column[] {
  const seen = new Set<string>();
  return fieldsOf(layout.cells).flatMap(({ type, length, periodMs }) =>
    Array.from({ length }, (_, element): Column[] => {
      const cell = layout.find(type, element, periodMs);
      const plain = type.isArray ? `${type.name}[${element}]` : type.name;
      const name = seen.has(plain) ? `${plain}(${periodMs})` : plain;
      seen.add(plain);
      return cell ? [{ name, cell }] : [];
    }).flat(),
  );
}

/** Also takes `data.` before the name, a period after it, and HAProxy's `gpc3` for `gpc[3]`. */
export function findColumn(columns: readonly Column[], written: string): Column {
  const [, name = "", period] = /^(?:data\.)?(.*?)(?:\((\d+)\))?$/s.exec(written) ?? [];
  const asElement = name.replace(/^(gpc|gpt)(\d+)(_rate)?$/, "$1$3[$2]");
  for (const wanted of [name, asElement, `${name}[0]`]) {
    const column = columns.find(
      ({ name: own, cell }) =>
        own.split("(")[0] === wanted && (!period || cell.periodMs === Number(period)),
    );
    if (column) return column;
  }
  const stored =
    columns
      .slice(0, 30)
      .map((column) => column.name)
      .join(", ") || "nothing";
  const shown = escapeWord(unescapeText(name) ?? "");
  throw new CommandError("BAD_REQUEST", `the table does not store ${shown} (it stores ${stored})`);
}

export function readValue(
  rows: Rows,
  row: number,
  cell: Cell,
  names: ServerNames,
  nowMs: number,
): Value {
  const word = rows.get(row, cell.column);
  switch (cell.kind) {
    case "rate":
      return rateOf(rows, row, cell, nowMs).reading(cell.periodMs);
    case "counter64": {
      const high = rows.get(row, cell.column + 1);
      return high < 2 ** 21 ? high * 2 ** 32 + word : String((BigInt(high) << 32n) + BigInt(word));
    }
    case "serverId":
      return word | 0;
    case "serverKey":
      return escapeWord(names.nameOf(word));
    default:
      return word;
  }
}

export function parseInteger(value: Value, what: string): bigint {
  const isInteger =
    typeof value === "number" ? Number.isSafeInteger(value) : /^-?\d{1,20}$/.test(value);
  if (isInteger) return BigInt(value);
  const shown = escapeWord(unescapeText(String(value)) ?? "");
  throw new CommandError("BAD_REQUEST", `${what} takes a whole number, not "${shown}"`);
}

/** Checks a value, and returns the words that it is stored as. A rate begins a period with it. */
export function toWords({ name, cell }: Column, value: Value, names: ServerNames): number[] {
  if (cell.kind === "serverKey") {
    const text = unescapeText(String(value));
    if (text !== undefined && text.length <= 255) return [names.numberOf(text)];
    throw new CommandError("BAD_REQUEST", "server_key takes a name of up to 255 bytes");
  }
  const number = parseInteger(value, name);
  const least = cell.kind === "serverId" ? -(2n ** 31n) : 0n;
  const most =
    { serverId: 2n ** 31n - 1n, counter64: 2n ** 64n - 1n }[cell.kind as string] ?? MAX_U32;
  if (number < least || number > most) {
    throw new CommandError("BAD_REQUEST", `${name} takes ${least} to ${most}, not ${number}`);
  }
  const low = Number(number & MAX_U32);
  if (cell.kind === "counter64") return [low, Number(number >> 32n)];
  return cell.kind === "rate" ? [low, 0] : [low];
}

export function writeWords(
  rows: Rows,
  row: number,
  cell: Cell,
  words: readonly number[],
  nowMs: number,
): void {
  words.forEach((word, at) => rows.set(row, cell.column + at, word));
  if (cell.kind === "rate") rows.setTime(row, cell.startColumn, nowMs);
}
