/** How a table's rows are read for their records. */
import type { Field } from "../protocol/definition.js";
import { fieldsOf, type Cell, type Layout } from "../sync/values/layout.js";

/** Added to a column that holds no plain word. */
export const IS_TIME = 1 << 20;
export const IS_NAME = 1 << 21;

/** A table's columns in the order of its fields. */
export interface Shape {
  readonly cellCount: number;
  readonly fields: readonly Field[];
  readonly columns: Int32Array;
}

function columnsOf({ kind, column, startColumn }: Cell): number[] {
  if (kind === "serverKey") return [IS_NAME + column];
  if (kind === "rate") return [column, column + 1, IS_TIME + startColumn];
  return kind === "counter64" ? [column, column + 1] : [column];
}

export function shapeOf(layout: Layout): Shape {
  const fields = fieldsOf(layout.cells);
  const cells = fields.flatMap(({ type, length, periodMs }) =>
    Array.from({ length }, (_, element) => layout.find(type, element, periodMs) ?? []).flat(),
  );
  return {
    cellCount: layout.cells.length,
    fields,
    columns: Int32Array.from(cells.flatMap(columnsOf)),
  };
}
