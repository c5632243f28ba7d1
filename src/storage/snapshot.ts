/**
 * Writes the whole state to a file, in slices, while the engine goes on. Rows are caught at
 * different moments; the journal that began before the first slice brings them all up to date.
 */
import { recordAll } from "../records/whole.js";
import { RecordWriter } from "../records/writer.js";
import type { Engine, TableHandle } from "../sync/index.js";
import type { ClockReading } from "../records/format.js";
import { BATCH_BYTES, FRAME_HEADER_BYTES, type FrameFile } from "./frames.js";

/** One sync of a large file would hold up the journal's on the same disk. */
const SYNC_BYTES = 16 << 20;

export interface SnapshotHost {
  readonly engine: Engine;
  now(): number;
  readClock(): ClockReading;
  isStopping(): boolean;
  measured(table: TableHandle, sizeBytes: number): void;
}

/** Returns false if it gave up because stickd is stopping. */
export async function writeSnapshot(file: FrameFile, host: SnapshotHost): Promise<boolean> {
  const writer = new RecordWriter(host.engine, FRAME_HEADER_BYTES, BATCH_BYTES);
  let syncedBytes = 0;
  writer.setTime(host.now());
  writer.clock(host.readClock());
  const slices = recordAll(writer, host.engine, {
    position: () => file.sizeBytes + writer.sizeBytes,
    measured: (table, sizeBytes) => host.measured(table, sizeBytes),
  });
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
