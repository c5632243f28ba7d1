/**
 * Which values a table's rows hold, and where. A layout is the union of every `store` list seen and
 * only grows, so nodes may differ and a changed list loses nothing. Rates with different periods
 * are different cells, and so are never mixed.
 */
import type { DataKind, DataType } from "../../protocol/data-types.js";
import type { Field } from "../../protocol/definition.js";
import type { Rows } from "../../table/rows.js";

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
  /** The elements of each type and period. */
  private readonly byField = new Map<number, Cell[]>();

  constructor(readonly rows: Rows) {}

  find(type: DataType, element: number, periodMs: number): Cell | undefined {
    return this.byField.get(fieldId(type, periodMs))?.at(element);
  }

  /** How many of the fields' values have no cell. */
  countMissing(fields: readonly Field[]): number {
    let count = 0;
    for (const { type, length, periodMs } of fields) {
      count += Math.max(0, length - (this.byField.get(fieldId(type, periodMs))?.length ?? 0));
    }
    return count;
  }

  /** Adds what is missing, as far as the limit allows, and returns the new cells. */
  extend(fields: readonly Field[]): Cell[] {
    const before = this.cells.length;
    for (const { type, length, periodMs } of fields) {
      const id = fieldId(type, periodMs);
      const elements = this.byField.get(id) ?? [];
      for (let element = elements.length; element < length; element++) {
        if (type.kind === "rate" && this.cells.length >= MAX_CELLS) break;
        const { kind } = type;
        const startColumn = kind === "rate" ? this.rows.addTime() : 0;
        const column = this.rows.addWords(kind === "rate" || kind === "counter64" ? 2 : 1);
        const cell = { type, kind, element, periodMs, column, startColumn };
        this.cells.push(cell);
        elements.push(cell);
        this.byField.set(id, elements);
      }
    }
    this.rows.applyColumns();
    return this.cells.slice(before);
  }

  /** The fields, or the first elements of them, that have cells here. */
  common(fields: readonly Field[]): Field[] {
    return fields.flatMap((field) => {
      const length = this.byField.get(fieldId(field.type, field.periodMs))?.length ?? 0;
      if (length >= field.length) return field;
      return length > 0 ? { ...field, length } : [];
    });
  }
}

function fieldId(type: DataType, periodMs: number): number {
  return 32 * periodMs + type.bit;
}

export function isTagKind(kind: DataKind): boolean {
  return kind === "tag" || kind === "serverId" || kind === "serverKey";
}

/** The `store` list that the cells stand for, in bit order. A rate appears once per period. */
export function fieldsOf(cells: readonly Cell[]): Field[] {
  const fields = new Map<number, Field>();
  for (const { type, element, periodMs } of cells) {
    fields.set(fieldId(type, periodMs), { type, length: element + 1, periodMs });
  }
  return [...fields.values()].sort((a, b) => a.type.bit - b.type.bit);
}
