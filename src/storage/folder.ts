/** Keeps track of the files in the data folder, and changes them in an order that survives a crash. */
import type { Disk } from "./disk.js";
import { FrameFile } from "./frames.js";
import type { Loaded } from "./load.js";
import { fileName, storedFiles, UNFINISHED_SNAPSHOT } from "./names.js";

export class Folder {
  private journalFile: FrameFile | undefined;
  /** Of the newest journal. */
  private number: number;
  /** Of every file but the open journal. */
  private readonly sizes: Map<string, number>;
  private readonly damaged: Set<string>;

  constructor(
    private readonly disk: Disk,
    loaded: Loaded,
  ) {
    this.number = loaded.lastNumber;
    this.sizes = loaded.sizes;
    this.damaged = loaded.damaged;
  }

  get sizeBytes(): number {
    return [...this.sizes.values()].reduce(
      (sum, size) => sum + size,
      this.journalFile?.sizeBytes ?? 0,
    );
  }

  get fileCount(): number {
    return this.sizes.size;
  }

  get damagedCount(): number {
    return this.damaged.size;
  }

  /** The open journal, or a new one. A file that an earlier run or a failure left is never added to. */
  async journal(): Promise<FrameFile> {
    if (this.journalFile) return this.journalFile;
    const file = await FrameFile.create(this.disk, fileName("journal", this.number + 1));
    try {
      await file.sync();
      await this.disk.syncFolder();
    } catch (error) {
      await file.close();
      throw error;
    }
    this.number++;
    return (this.journalFile = file);
  }

  async closeJournal(): Promise<void> {
    const file = this.journalFile;
    if (!file) return;
    this.journalFile = undefined;
    this.sizes.set(fileName("journal", this.number), file.sizeBytes);
    await file.close();
  }

  /**
   * Replaces every closed file by a snapshot, which `write` fills and syncs. No journal may be open
   * at the call. Returns false if `write` does; on that or a failure the old files stay.
   */
  async replaceAll(write: (file: FrameFile) => Promise<boolean>): Promise<boolean> {
    const { disk } = this;
    const number = this.number + 1;
    const name = fileName("snapshot", number);
    let file: FrameFile | undefined;
    try {
      file = await FrameFile.create(disk, UNFINISHED_SNAPSHOT);
      if (!(await write(file))) return false;
      await disk.rename(UNFINISHED_SNAPSHOT, name);
    } finally {
      await file?.close();
      await disk.remove(UNFINISHED_SNAPSHOT).catch(() => undefined);
    }
    this.sizes.set(name, file.sizeBytes);
    await disk.syncFolder();
    for (const old of storedFiles(await disk.list())) {
      if (old.number >= number) continue;
      if (this.damaged.has(old.name)) await disk.rename(old.name, `${old.name}.damaged`);
      else await disk.remove(old.name);
      this.damaged.delete(old.name);
      this.sizes.delete(old.name);
    }
    return true;
  }
}
