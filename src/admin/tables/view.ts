/** Reads one stored table for an operator. Local and cluster names both show the fleet's totals. */
import { Entry } from "../../protocol/entry.js";
import { formatKey, KeyTextError, parseKey } from "../../protocol/key-text.js";
import { escapeWord } from "../../protocol/text.js";
import type { Table } from "../../sync/store/catalog.js";
import type { Context } from "../../sync/store/context.js";
import { SELF } from "../../sync/fleet/fleet.js";
import { isForever } from "../../sync/values/lifetime.js";
import type { SummedTable } from "../../sync/store/summed-table.js";
import type { KeySlice } from "../../table/key-index.js";
import { NONE, type Rows } from "../../table/rows.js";
import {
  columnsOf,
  findColumn,
  parseInteger,
  readValue,
  type Column,
  type Value,
} from "./columns.js";
import { CommandError } from "./errors.js";
import type { Filter } from "./query.js";

export interface EntryView {
  readonly key: string;
  /** Time left to live; 0 in a table without `expire`, as in HAProxy. */
  readonly expireMs: number;
  readonly data: Record<string, Value>;
}

export interface KeyDetail extends EntryView {
  /** Of a shared table: the node that wrote the entry last. */
  readonly setBy?: string;
  readonly parts?: {
    readonly peer: string;
    readonly expireMs: number;
    readonly data: Record<string, Value>;
  }[];
  readonly tags?: {
    readonly field: string;
    readonly value: Value;
    readonly setBy: string;
    readonly ageMs: number;
  }[];
}

const ORDERS: Record<Filter["operator"], readonly number[]> = {
  eq: [0],
  ne: [-1, 1],
  lt: [-1],
  le: [-1, 0],
  gt: [1],
  ge: [0, 1],
};

/** In place of a peer's name. Neither can be one, since a name has no space. */
export const OPERATOR_NAME = "(an operator)";
const FORGOTTEN_NAME = "(a forgotten node)";

export class TableView {
  readonly columns: readonly Column[];
  private readonly slice = new Entry();

  constructor(
    readonly table: Table,
    private readonly context: Context,
  ) {
    this.columns = columnsOf(table.layout);
  }

  parseKey(text: string): KeySlice {
    try {
      const keyBytes = parseKey(this.table.identity, text);
      return { keyBytes, keyStart: 0, keyLength: keyBytes.length };
    } catch (error) {
      throw error instanceof KeyTextError ? new CommandError("BAD_REQUEST", error.message) : error;
    }
  }

  /** Selects the key in the table's index, and returns its row or `NONE`. */
  find(key: KeySlice): number {
    this.table.index.select(key);
    return this.table.index.find();
  }

  keyOf(row: number): string {
    const { slice, table } = this;
    table.index.readKey(row, slice);
    return formatKey(table.identity.keyType, slice.keyBytes.subarray(0, slice.keyLength));
  }

  /** Brings the row up to date, and returns when it ends. */
  endOf(row: number, nowMs: number): number {
    const { table } = this;
    if (table.kind === "shared") return table.ends.get(row);
    table.merge(row, nowMs);
    return table.endOf(row);
  }

  /** After `endOf`. */
  valueOf(row: number, { cell }: Column, nowMs: number): Value {
    return readValue(this.table.rows, row, cell, this.context.names, nowMs);
  }

  entry(row: number, nowMs: number): EntryView {
    const expireMs = remaining(this.endOf(row, nowMs), nowMs);
    return {
      key: this.keyOf(row),
      expireMs,
      data: this.dataOf(this.table.rows, row, this.columns, nowMs),
    };
  }

  detail(row: number, nowMs: number): KeyDetail {
    const { table } = this;
    const entry = this.entry(row, nowMs);
    if (table.kind === "shared") return { ...entry, setBy: this.peerName(table.originOf(row)) };
    const tags = this.columns.flatMap((column) => {
      const tag = table.tags.tagOf(column.cell);
      const author = tag ? table.tags.authorOf(row, tag) : 0;
      if (!tag || author === 0) return [];
      const ageMs = Math.max(0, nowMs - table.tags.changedAtMs(row, tag));
      return [
        { field: column.name, value: entry.data[column.name], setBy: this.peerName(author), ageMs },
      ];
    });
    return { ...entry, parts: this.partsOf(table, row, nowMs), tags };
  }

  /** Returns a test of whether a row is alive and passes all the filters. */
  matcher(filters: readonly Filter[]): (row: number, nowMs: number) => boolean {
    const tests = filters.map(({ field, operator, value }) => {
      const column = findColumn(this.columns, field);
      const wanted =
        column.cell.kind === "serverKey" ? String(value) : parseInteger(value, column.name);
      return { column, wanted, orders: ORDERS[operator] };
    });
    return (row, nowMs) =>
      this.endOf(row, nowMs) > nowMs &&
      tests.every(({ column, wanted, orders }) => {
        const stored = this.valueOf(row, column, nowMs);
        const value = typeof wanted === "string" ? stored : BigInt(stored);
        return orders.includes(value === wanted ? 0 : value < wanted ? -1 : 1);
      });
  }

  peerName(nodeId: number): string {
    const name = this.context.fleet.withId(nodeId)?.name;
    if (name !== undefined) return escapeWord(name);
    return nodeId === SELF ? OPERATOR_NAME : FORGOTTEN_NAME;
  }

  private partsOf({ parts }: SummedTable, key: number, nowMs: number): KeyDetail["parts"] {
    const columns = columnsOf(parts.layout);
    const views = [];
    for (let part = parts.firstOf(key); part !== NONE; part = parts.after(part)) {
      const data = this.dataOf(parts.rows, part, columns, nowMs);
      // An empty part of our own only keeps the key alive.
      if (parts.nodeOf(part) === SELF && !Object.values(data).some(Boolean)) continue;
      views.push({
        peer: this.peerName(parts.nodeOf(part)),
        expireMs: remaining(parts.endOf(part), nowMs),
        data,
      });
    }
    return views.sort((a, b) => (a.peer < b.peer ? -1 : 1));
  }

  private dataOf(
    rows: Rows,
    row: number,
    columns: readonly Column[],
    nowMs: number,
  ): Record<string, Value> {
    const data: Record<string, Value> = {};
    for (const { name, cell } of columns)
      data[name] = readValue(rows, row, cell, this.context.names, nowMs);
    return data;
  }
}

function remaining(endMs: number, nowMs: number): number {
  return isForever(endMs - nowMs) ? 0 : Math.max(1, endMs - nowMs);
}
