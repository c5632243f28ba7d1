/** A table's values by the names that operators read and type. */
import { Usage } from "../../history/usage.js";
import { escapeWord, toWireText, unescapeText } from "../../protocol/text.js";
import type { Cell, Door, TableHandle, ValueRecord, Values } from "../../sync/index.js";
import { CommandError } from "./errors.js";

/** Integers past 2^53 are strings, and so is `server_key`. */
export type Value = number | string;

export interface Column {
  /** `http_req_rate`, `gpc[1]`; with a period in parentheses only where nodes disagree on it. */
  readonly name: string;
  readonly cell: Cell;
}

const MAX_U32 = 0xffff_ffffn;

export function columnsOf(cells: readonly Cell[]): Column[] {
  const seen = new Set<string>();
  return cells.map((cell) => {
    const { type, element, periodMs } = cell;
    const plain = type.isArray ? `${type.name}[${element}]` : type.name;
    const name = seen.has(plain) ? `${plain}(${periodMs})` : plain;
    seen.add(plain);
    return { name, cell };
  });
}

/** As `columnsOf`, but a rate's plain name goes to the period that most nodes have now. */
export function columnsInUse(door: Door, table: TableHandle, cells: readonly Cell[]): Column[] {
  const columns = columnsOf(cells);
  if (!columns.some(({ name }) => name.endsWith(")"))) return columns;
  const usage = new Usage(door);
  usage.survey();
  const weightOf = (cell: Cell): number => usage.weightOf(table, { ...cell, element: 0 });
  return columnsOf(cells.toSorted((a, b) => a.type.bit - b.type.bit || weightOf(b) - weightOf(a)));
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
  const shown = escapeWord(unescapeText(name) ?? toWireText(name));
  throw new CommandError("BAD_REQUEST", `the table does not store ${shown} (it stores ${stored})`);
}

export function readValue(values: Values, cell: Cell, nowMs: number): Value {
  const value = values.get(cell, nowMs);
  if (typeof value === "number") return value;
  return typeof value === "string" ? escapeWord(value) : String(value);
}

export function parseInteger(value: Value, what: string): bigint {
  const isInteger =
    typeof value === "number" ? Number.isSafeInteger(value) : /^-?\d{1,20}$/.test(value);
  if (isInteger) return BigInt(value);
  const shown = escapeWord(unescapeText(String(value)) ?? toWireText(String(value)));
  throw new CommandError("BAD_REQUEST", `${what} takes a whole number, not "${shown}"`);
}

/** Checks a value, and returns it as it is stored. A rate begins a period with it. */
export function parseValue({ name, cell }: Column, value: Value): ValueRecord {
  if (cell.kind === "serverKey") {
    const serverKey = unescapeText(String(value));
    if (serverKey !== undefined && serverKey.length <= 255) return { cell, words: [], serverKey };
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
  if (cell.kind === "counter64") return { cell, words: [low, Number(number >> 32n)] };
  return { cell, words: cell.kind === "rate" ? [low, 0] : [low] };
}
