/** Writes all that is to be stored as records, in slices, while the engine goes on. */
import type { Engine } from "../sync/engine.js";
import type { TableHandle } from "../sync/index.js";
import { NONE, Scan, type Rows } from "../table/rows.js";
import type { RecordWriter } from "./writer.js";

const SLICE_ROWS = 4096;
const SLICE_BYTES = 512 * 1024;
const SLICE_LIST_BYTES = 64 * 1024;
const SLICE_TABLES = 128;

export interface Measure {
  /** How many bytes have been written in all. */
  position(): number;
  measured(table: TableHandle, sizeBytes: number): void;
}

/** Yields whenever the writer is to be emptied. */
export function* recordAll(
  writer: RecordWriter,
  engine: Engine,
  measure: Measure,
): Generator<void> {
  const { context, catalog, eraser } = engine;
  for (const node of context.fleet.nodes) {
    writer.node(node);
    writer.nodeMarks(node);
    if (writer.sizeBytes >= SLICE_LIST_BYTES) yield;
  }
  for (const [name, positions] of context.fleet.forgotten) writer.positions(name, positions);
  writer.roles(catalog.roles.plainLocals);
  const leaving = [...catalog.moves.values()].map(({ from }) => from);
  for (const [at, table] of [...leaving, ...catalog.tables].entries()) {
    if (at % SLICE_TABLES === SLICE_TABLES - 1) yield;
    if (!table.isPersistent) continue;
    writer.tableState(table, eraser.isEmptying(table));
    const start = measure.position();
    const { clears } = table;
    yield* recordRows(writer, table.history.rows, (row) => writer.past(table, row));
    if (clears) yield* recordRows(writer, clears.rows, (row) => writer.clear(table, clears, row));
    if (table.kind === "shared") {
      yield* recordRows(writer, table.rows, (row) => writer.entry(table, row));
    } else {
      yield* recordRows(writer, table.parts.rows, (part) => writer.part(table, part));
      if (table.tags.all.length > 0)
        yield* recordRows(writer, table.rows, (key) => writer.tags(table, key));
    }
    measure.measured(table, measure.position() - start);
  }
}

function* recordRows(
  writer: RecordWriter,
  rows: Rows,
  write: (row: number) => void,
): Generator<void> {
  const scan = new Scan(rows);
  while (recordSlice(writer, scan, write)) yield;
}

/** Returns whether rows are left. */
function recordSlice(writer: RecordWriter, scan: Scan, write: (row: number) => void): boolean {
  for (let count = 0; count < SLICE_ROWS && writer.sizeBytes < SLICE_BYTES; count++) {
    const row = scan.next();
    if (row === NONE) return false;
    write(row);
  }
  return true;
}
