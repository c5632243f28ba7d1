/**
 * Writes the whole state to a file, in slices, while the engine goes on. Rows are caught at
 * different moments; the journal that began before the first slice brings them all up to date.
 */
import { RecordWriter } from "../records/writer.js";
import type { Table } from "../sync/store/catalog.js";
import type { Engine } from "../sync/engine.js";
import { NONE, Scan, type Rows } from "../table/rows.js";
import type { ClockReading } from "../records/format.js";
import { BATCH_BYTES, FRAME_HEADER_BYTES, type FrameFile } from "./frames.js";

const SLICE_ROWS = 4096;
const SLICE_BYTES = 512 * 1024;
/** One sync of a large file would hold up the journal's on the same disk. */
const SYNC_BYTES = 16 << 20;

export interface SnapshotHost {
  readonly engine: Engine;
  now(): number;
  readClock(): ClockReading;
  isStopping(): boolean;
  measured(table: Table, sizeBytes: number): void;
}

/** Returns false if it gave up because stickd is stopping. */
export async function writeSnapshot(file: FrameFile, host: SnapshotHost): Promise<boolean> {
  const writer = new RecordWriter(host.engine.context, FRAME_HEADER_BYTES, BATCH_BYTES);
  let syncedBytes = 0;
  writer.setTime(host.now());
  writer.clock(host.readClock());
  const slices = recordAll(writer, host, () => file.sizeBytes + writer.sizeBytes);
  while (!slices.next().done) {
    await file.append(writer.take());
    if (file.sizeBytes - syncedBytes >= SYNC_BYTES) {
      syncedBytes = file.sizeBytes;
      await file.sync();
    }
    if (host.isStopping()) return false;
    writer.setTime(host.now());
  }
  writer.clock(host.readClock());
  writer.end();
  await file.append(writer.take());
  await file.sync();
  return true;
}

function* recordAll(
  writer: RecordWriter,
  host: SnapshotHost,
  position: () => number,
): Generator<void> {
  const { context, catalog, eraser } = host.engine;
  for (const node of context.fleet.nodes) {
    writer.node(node);
    writer.nodeMarks(node);
  }
  writer.roles(catalog.roles.plainLocals);
  for (const table of catalog.tables) {
    if (!table.isPersistent) continue;
    writer.tableState(table, eraser.isEmptying(table));
    const start = position();
    const { clears } = table;
    if (clears) yield* recordRows(writer, clears.rows, (row) => writer.clear(table, clears, row));
    if (table.kind === "shared") {
      yield* recordRows(writer, table.rows, (row) => writer.entry(table, row));
    } else {
      yield* recordRows(writer, table.parts.rows, (part) => writer.part(table, part));
      if (table.tags.all.length > 0)
        yield* recordRows(writer, table.rows, (key) => writer.tags(table, key));
    }
    host.measured(table, position() - start);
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
