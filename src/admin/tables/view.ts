/** Reads one stored table for an operator. Local and cluster names both show the fleet's totals. */
import { formatKey } from "../../protocol/key-text.js";
import { escapeWord } from "../../protocol/text.js";
import {
  isForever,
  type Author,
  type Door,
  type Reader,
  type TableHandle,
  type Values,
} from "../../sync/index.js";
import type { Via } from "../changes/origin.js";
import {
  columnsInUse,
  findColumn,
  parseInteger,
  readValue,
  type Column,
  type Value,
} from "./columns.js";
import type { Filter } from "./query.js";

export interface EntryView {
  readonly key: string;
  /** Time left to live; 0 in a table without `expire`, as in HAProxy. */
  readonly expireMs: number;
  readonly data: Record<string, Value>;
}

interface PartView {
  readonly peer: string;
  readonly expireMs: number;
  readonly data: Record<string, Value>;
}

/** Why an operator set a key. */
export interface Reason {
  readonly text: string;
  readonly via: Via;
  readonly ageMs: number;
}

export interface KeyDetail extends EntryView {
  readonly reason?: Reason;
  /** Of a shared table: the node that wrote the entry last. */
  readonly setBy?: string;
  readonly parts?: PartView[];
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
export const KEPT_NAME = "(kept counts)";
const FORGOTTEN_NAME = "(a forgotten node)";

export function authorName(author: Author): string {
  if (typeof author !== "string") return escapeWord(author.name);
  if (author === "kept") return KEPT_NAME;
  return author === "operator" ? OPERATOR_NAME : FORGOTTEN_NAME;
}

/** Shows the key that its reader stands on. */
export class TableView {
  readonly reader: Reader;
  readonly columns: readonly Column[];

  constructor(
    private readonly door: Door,
    readonly table: TableHandle,
  ) {
    this.reader = door.read(table);
    this.columns = columnsInUse(door, table, this.reader.cells());
  }

  key(): string {
    return formatKey(this.table.identity.keyType, this.reader.key());
  }

  entry(nowMs: number): EntryView {
    const expireMs = remaining(this.reader.endMs(nowMs), nowMs);
    return { key: this.key(), expireMs, data: dataOf(this.reader.values, this.columns, nowMs) };
  }

  detail(nowMs: number): KeyDetail {
    const { reader } = this;
    const entry = this.entry(nowMs);
    if (this.table.kind === "shared") return { ...entry, setBy: authorName(reader.author()) };
    const tags = this.columns.flatMap(({ name, cell }) => {
      const change = reader.tagChange(cell);
      if (!change) return [];
      const ageMs = Math.max(0, nowMs - change.atMs);
      return [{ field: name, value: entry.data[name], setBy: authorName(change.author), ageMs }];
    });
    return { ...entry, parts: this.parts(nowMs), tags };
  }

  /** Returns a test of whether the key is alive and passes all the filters. */
  matcher(filters: readonly Filter[]): (nowMs: number) => boolean {
    const { reader } = this;
    const tests = filters.map(({ field, operator, value }) => {
      const { name, cell } = findColumn(this.columns, field);
      const wanted = cell.kind === "serverKey" ? String(value) : parseInteger(value, name);
      return { cell, wanted, orders: ORDERS[operator] };
    });
    return (nowMs) =>
      reader.endMs(nowMs) > nowMs &&
      tests.every(({ cell, wanted, orders }) => {
        const stored = readValue(reader.values, cell, nowMs);
        const value = typeof wanted === "string" ? stored : BigInt(stored);
        return orders.includes(value === wanted ? 0 : value < wanted ? -1 : 1);
      });
  }

  private parts(nowMs: number): PartView[] {
    const columns = columnsInUse(this.door, this.table, this.reader.partCells());
    const views: PartView[] = [];
    this.reader.eachPart((values, author, endMs) => {
      const data = dataOf(values, columns, nowMs);
      // An empty part of our own only keeps the key alive.
      if ((author === "operator" || author === "kept") && !Object.values(data).some(Boolean))
        return;
      views.push({ peer: authorName(author), expireMs: remaining(endMs, nowMs), data });
    });
    return views.sort((a, b) => (a.peer < b.peer ? -1 : 1));
  }
}

function dataOf(values: Values, columns: readonly Column[], nowMs: number): Record<string, Value> {
  const data: Record<string, Value> = {};
  for (const { name, cell } of columns) data[name] = readValue(values, cell, nowMs);
  return data;
}

function remaining(endMs: number, nowMs: number): number {
  return isForever(endMs - nowMs) ? 0 : Math.max(1, endMs - nowMs);
}
