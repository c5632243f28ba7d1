/**
 * Checks the lines of an export against each other, and turns entries into what is stored. It needs
 * no engine, so the command can check all of its input before the sidecar sees any.
 */
import { KeyTextError, parseKey } from "../../protocol/key-text.js";
import { MAX_SERVER_KEY_BYTES } from "../../protocol/limits.js";
import { unescapeText } from "../../protocol/text.js";
import {
  cellsFor,
  isTagKind,
  MAX_NODES,
  MAX_TABLES,
  type KeyRecord,
  type TableRecord,
  type ValueRecord,
} from "../../sync/index.js";
import { columnsOf, parseValue, type Column } from "../tables/columns.js";
import { KEPT_NAME, OPERATOR_NAME } from "../tables/view.js";
import { badLine, fieldsIn, plainName, quote, toTableRecord, wireName } from "./format.js";
import type { Data, EntryLine, Line, NodeLine, SumLine, TableLine } from "./format.js";

interface KnownTable {
  readonly line: TableLine;
  readonly record: TableRecord;
  readonly columns: ReadonlyMap<string, Column>;
}

/** The names that the values of a `store` list go by. */
export function columnsFor(store: readonly string[], kind: TableLine["kind"]): Column[] {
  return columnsOf(cellsFor(fieldsIn(store), kind));
}

function valueOf(column: Column, value: Data[string]): ValueRecord {
  const { name, cell } = column;
  if (cell.kind === "serverKey") {
    const serverKey = typeof value === "string" ? unescapeText(value) : undefined;
    if (serverKey !== undefined && serverKey.length <= MAX_SERVER_KEY_BYTES)
      return { cell, words: [], serverKey };
    throw badLine(`server_key takes a name of up to ${MAX_SERVER_KEY_BYTES} bytes`);
  }
  if (typeof value === "object") {
    if (cell.kind !== "rate") throw badLine(`${name} takes a whole number`);
    return { cell, words: [value.curr, value.prev], startedAt: value.startedAt };
  }
  if (typeof value === "number" && value > Number.MAX_SAFE_INTEGER) {
    throw badLine(`${name} is past 2^53, where a number must be written as a string`);
  }
  return parseValue(column, value);
}

function valuesOf({ line, columns }: KnownTable, data: Data): ValueRecord[] {
  const values = [];
  for (const [name, value] of Object.entries(data)) {
    const column = columns.get(name);
    if (!column) throw badLine(`${plainName(line.name)} does not store ${quote(name)}`);
    const stored = valueOf(column, value);
    if (column.cell.kind !== "gauge") values.push(stored);
  }
  return values;
}

/** A key that had to be cut could replace another. */
function keyOf(table: TableLine, text: string): Buffer {
  let key: Buffer;
  try {
    key = parseKey(table, text);
  } catch (error) {
    throw error instanceof KeyTextError ? badLine(`${error.message}, not ${quote(text)}`) : error;
  }
  const { keyType } = table;
  const length =
    keyType === "string" ? wireName(text).length : keyType === "binary" ? text.length / 2 : 0;
  if (length > key.length) throw badLine(`the key is longer than the table's ${key.length} bytes`);
  return key;
}

export class Checker {
  /** By name, as `plainName` spells it. */
  readonly nodes = new Map<string, NodeLine>();
  private readonly wireNames = new Map<string, string>();
  private readonly known = new Map<string, KnownTable>();
  private state: "new" | "open" | "ended" = "new";

  get tables(): TableLine[] {
    return [...this.known.values()].map(({ line }) => line);
  }

  /** Returns what an entry holds, and nothing for any other line. */
  take(line: Line): KeyRecord | undefined {
    if (this.state === "ended") throw badLine("follows the end line; import each export by itself");
    if ((this.state === "new") !== (line.type === "export")) {
      throw badLine('an export has one line of type "export", which is its first');
    }
    this.state = line.type === "end" ? "ended" : "open";
    if (line.type === "entry") return this.entry(line);
    if (line.type === "sum") return this.sum(line);
    if (line.type === "node") this.node(line);
    else if (line.type === "table") this.table(line);
    return undefined;
  }

  finish(): void {
    if (this.state !== "ended") throw badLine('the export is cut short: it has no "end" line');
  }

  private node(line: NodeLine): void {
    const name = plainName(line.name);
    if (this.nodes.has(name)) throw badLine(`the node ${name} is listed twice`);
    if (this.nodes.size >= MAX_NODES) throw badLine(`more than ${MAX_NODES} nodes`);
    this.nodes.set(name, line);
    this.wireNames.set(name, wireName(name));
  }

  private nodeOf(peer: string): string | undefined {
    return peer === OPERATOR_NAME ? undefined : (this.wireNames.get(peer) ?? wireName(peer));
  }

  private table(line: TableLine): void {
    if (this.known.has(line.table)) throw badLine(`${quote(line.table)} is defined twice`);
    if (this.known.size >= MAX_TABLES) throw badLine(`more than ${MAX_TABLES} tables`);
    const columns = new Map(columnsFor(line.store, line.kind).map((each) => [each.name, each]));
    this.known.set(line.table, { line, record: toTableRecord(line), columns });
  }

  private tableOf(line: EntryLine | SumLine, kind: TableLine["kind"]): KnownTable {
    const table = this.known.get(line.table);
    if (!table) throw badLine(`no earlier line defines the table ${quote(line.table)}`);
    if (table.line.kind === kind) return table;
    throw badLine(`a ${table.line.kind} table has no lines of type "${line.type}"`);
  }

  private entry(line: EntryLine): KeyRecord {
    const table = this.tableOf(line, "shared");
    const { setBy: peer = OPERATOR_NAME, endsAt, mixed: isMixed = false } = line;
    const parts = [{ node: this.nodeOf(peer), endsAt, values: valuesOf(table, line.data) }];
    return { table: table.record, key: keyOf(table.line, line.key), parts, isMixed, tags: [] };
  }

  private sum(line: SumLine): KeyRecord {
    const table = this.tableOf(line, "summed");
    const parts = line.parts.map(({ peer, endsAt, data }) => {
      if (peer === KEPT_NAME)
        return { node: undefined, isKept: true, endsAt, values: valuesOf(table, data) };
      if (peer !== OPERATOR_NAME && !this.nodes.has(peer) && !this.nodes.has(plainName(peer))) {
        throw badLine(`no earlier line lists the node ${quote(peer)}`);
      }
      return { node: this.nodeOf(peer), endsAt, values: valuesOf(table, data) };
    });
    const tags = (line.tags ?? []).map(({ data, setBy, setAt }) => {
      const values = valuesOf(table, data);
      const isServer = values.every(({ cell }) => cell.kind.startsWith("server"));
      if (isServer ? values.length > 0 : values.length === 1 && isTagKind(values[0].cell.kind))
        return { node: this.nodeOf(setBy), setAt, values };
      throw badLine("a tag is gpt0, one element of gpt, or server_id with server_key");
    });
    return { table: table.record, key: keyOf(table.line, line.key), parts, isMixed: false, tags };
  }
}
