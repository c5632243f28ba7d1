/**
 * Which values a table's rows hold, and where. A layout is the union of every `store` list seen and
 * only grows, so nodes may differ and a changed list loses nothing. Rates with different periods
 * are different cells, and so are never mixed.
 */
import type { DataKind, DataType } from "../protocol/data-types.js";
import type { Field } from "../protocol/definition.js";
import type { Rows } from "../table/rows.js";

/** One value: a field, or one element of an array. */
export interface Cell {
  readonly type: DataType;
  readonly kind: DataKind;
  readonly element: number;
  readonly periodMs: number;
  /** 64-bit counters take two words (low, high), and so do rates (`curr`, `prev`). */
  readonly column: number;
  /** For a rate, when its current period began. */
  readonly startColumn: number;
}

/** Every type at full length is 324 cells; the rest is room for changed periods. */
export const MAX_CELLS = 640;

export class Layout {
  readonly cells: Cell[] = [];
  private readonly byName = new Map<string, Cell>();

  constructor(readonly rows: Rows) {}

  find(type: DataType, element: number, periodMs: number): Cell | undefined {
    return this.byName.get(cellName(type, element, periodMs));
  }

  /** Adds what is missing, as far as the limit allows, and returns the new cells. */
  extend(fields: readonly Field[]): Cell[] {
    const before = this.cells.length;
    for (const { type, length, periodMs } of fields) {
      for (let element = 0; element < length; element++) {
        if (this.find(type, element, periodMs)) continue;
        if (type.kind === "rate" && this.cells.length >= MAX_CELLS) break;
        const { kind } = type;
        const startColumn = kind === "rate" ? this.rows.addTime() : 0;
        const column = this.rows.addWords(kind === "rate" || kind === "counter64" ? 2 : 1);
        const cell = { type, kind, element, periodMs, column, startColumn };
        this.cells.push(cell);
        this.byName.set(cellName(type, element, periodMs), cell);
      }
    }
    this.rows.applyColumns();
    return this.cells.slice(before);
  }

  /** The fields, or the first elements of them, that have cells here. */
  common(fields: readonly Field[]): Field[] {
    return fields.flatMap((field) => {
      let length = 0;
      while (length < field.length && this.find(field.type, length, field.periodMs)) length++;
      return length > 0 ? [{ ...field, length }] : [];
    });
  }
}

function cellName(type: DataType, element: number, periodMs: number): string {
  return `${type.bit}.${element}.${periodMs}`;
}

export function isTagKind(kind: DataKind): boolean {
  return kind === "tag" || kind === "serverId" || kind === "serverKey";
}

/** The `store` list that the cells stand for, in bit order. A rate appears once per period. */
export function fieldsOf(cells: readonly Cell[]): Field[] {
  const fields = new Map<string, Field>();
  for (const { type, element, periodMs } of cells) {
    fields.set(cellName(type, 0, periodMs), { type, length: element + 1, periodMs });
  }
  return [...fields.values()].sort((a, b) => a.type.bit - b.type.bit);
}
