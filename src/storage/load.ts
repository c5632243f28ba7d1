/** Reads a data folder into an engine, and says what in it could not be read. */
import { toWireText } from "../protocol/text.js";
import { RecordError } from "../records/bytes.js";
import type { Notify } from "../notice.js";
import type { Disk, ReadableFile } from "./disk.js";
import { FORMAT_VERSION, readFrames, readVersion } from "./frames.js";
import { storedFiles, type StoredFile } from "./names.js";
import type { Replay } from "../records/replay.js";

export class NewerFormatError extends Error {
  override name = "NewerFormatError";
}

export interface Loaded {
  /** The size of each file that was read. */
  readonly sizes: Map<string, number>;
  readonly damaged: Set<string>;
  readonly lastNumber: number;
  /** Files that a snapshot has replaced are still there. */
  readonly hasLeftovers: boolean;
  /** All that was read is known to be on the disk, and not only in the system's cache. */
  readonly isSynced: boolean;
}

/** More than this from one file would say nothing new. */
const MAX_REPORTS_PER_FILE = 20;

async function withFile<T>(
  disk: Disk,
  name: string,
  use: (file: ReadableFile) => Promise<T>,
): Promise<T> {
  const file = await disk.open(name);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

/** Changes nothing in the folder. */
export async function load(disk: Disk, replay: Replay, notify: Notify): Promise<Loaded> {
  const files = storedFiles(await disk.list());
  for (const { name } of files) {
    const version = (await withFile(disk, name, readVersion)) ?? 0;
    if (version <= FORMAT_VERSION) continue;
    throw new NewerFormatError(
      `${disk.pathOf(name)} has format ${version}, and this stickd reads up to ${FORMAT_VERSION}: upgrade stickd, or use another --data-dir`,
    );
  }
  const loaded = { sizes: new Map<string, number>(), damaged: new Set<string>() };
  const first = Math.max(
    0,
    files.findLastIndex(({ kind }) => kind === "snapshot"),
  );
  let isSynced = true;
  for (const [at, stored] of files.entries()) {
    await withFile(disk, stored.name, async (file) => {
      loaded.sizes.set(stored.name, file.sizeBytes);
      replay.isFormat1 = (await readVersion(file)) === 1;
      const path = toWireText(disk.pathOf(stored.name));
      // A replaced file is only checked, so that it is kept if it is damaged.
      const isSound = await replayFile(file, stored, path, at < first ? undefined : replay, notify);
      if (!isSound) loaded.damaged.add(stored.name);
      // A killed stickd leaves writes unsynced. Their repeats are no change, yet get acknowledged.
      await file.sync().catch(() => (isSynced = false));
    });
  }
  return { ...loaded, lastNumber: files.at(-1)?.number ?? 0, hasLeftovers: first > 0, isSynced };
}

/** Returns whether the file is sound. A torn end of a journal is no damage: it was never acknowledged. */
async function replayFile(
  file: ReadableFile,
  { kind }: StoredFile,
  path: string,
  replay: Replay | undefined,
  notify: Notify,
): Promise<boolean> {
  let reports = 0;
  const damaged = (offset: number, sizeBytes: number, reason: string): void => {
    if (++reports > MAX_REPORTS_PER_FILE) return;
    notify({
      level: "error",
      code: "STORAGE_DAMAGED",
      message: "stored data is damaged: the rest is recovered, and the file is kept",
      fields: { file: path, offset, sizeBytes, reason },
    });
  };
  if (replay) replay.hasEnded = false;
  await readFrames(file, {
    batch(bytes, offset) {
      try {
        replay?.apply(bytes);
      } catch (error) {
        if (!(error instanceof RecordError)) throw error;
        damaged(offset, bytes.length, error.message);
      }
    },
    unreadable(offset, sizeBytes, isTorn) {
      if (!isTorn || kind === "snapshot") {
        damaged(offset, sizeBytes, "the checksum does not match");
        return;
      }
      const message = "the last write before a crash is incomplete, and is dropped";
      const fields = { file: path, offset, sizeBytes };
      notify({ level: "info", code: "JOURNAL_TORN", message, fields });
    },
  });
  const isCut = kind === "snapshot" && replay?.hasEnded === false;
  if (isCut && reports === 0) damaged(file.sizeBytes, 0, "the end of the file is missing");
  return reports === 0;
}
