/**
 * Keeps an engine's state on disk, and acknowledges the nodes' updates once they are synced.
 *
 * One loop commits the journal, for all that changed since its last round. Snapshots are taken beside
 * it. After any failure the journal has a gap, so nothing is acknowledged until a snapshot succeeds.
 */
import type { ClockReading } from "../records/format.js";
import type { Engine } from "../sync/index.js";
import type { Notify } from "../notice.js";
import { downtimeMs, hasStepped, type SystemClock } from "./clock.js";
import type { Disk } from "./disk.js";
import { Folder } from "./folder.js";
import { BATCH_BYTES, FRAME_HEADER_BYTES } from "./frames.js";
import { load } from "./load.js";
import { UNFINISHED_SNAPSHOT } from "./names.js";
import { Recorder } from "../records/recorder.js";
import { Replay } from "../records/replay.js";
import { writeSnapshot } from "./snapshot.js";

/** Longer than the peers' share of a turn, so that the journal catches up with any sender. */
const SLICE_MS = 4;
const STEP_ROWS = 512;
const MAX_STEPS = 128;

/** A snapshot is due when the files are this many times the live data, and above the slack. */
const MAX_GROWTH = 3;
const SLACK_BYTES = 1 << 20;
const MAX_FILES = 8;

/** A disk that hangs gives no error. */
const STALL_MS = 5000;

const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 4000;
const MAX_SNAPSHOT_RETRY_MS = 600_000;

export interface StorageStats {
  /** False while the nodes' updates cannot be stored, and so are not acknowledged. */
  readonly isHealthy: boolean;
  readonly failures: number;
  readonly damagedFiles: number;
  readonly sizeBytes: number;
  readonly commits: number;
  readonly snapshots: number;
}

class SlowDiskError extends Error {
  override message = "the disk is too slow for the changes that wait";
}

export class Storage {
  /** Called with the time that each commit took to write and sync. */
  onCommit: ((durationMs: number) => void) | undefined;
  private readonly recorder: Recorder;
  private readonly counts = { failures: 0, commits: 0, snapshots: 0 };
  private readonly damagedFiles: number;
  private lastReading: ClockReading | undefined;
  private queue: Promise<unknown> = Promise.resolve();
  private snapshotting: Promise<void> | undefined;
  private isFailing = false;
  private early: Promise<void> | undefined;
  private isWriting = false;
  private isUnsynced = false;
  private isStalled = false;
  private isStopping = false;
  private isSnapshotWanted = false;
  /** The journal's gap dates from the start, and is no failure. */
  private isGapExpected = false;
  private retryAtMs = -Infinity;
  private retryMs = FIRST_RETRY_MS;
  /** Of the last snapshot, the bytes that are not rows. */
  private overheadBytes = 0;

  private constructor(
    private readonly engine: Engine,
    private readonly folder: Folder,
    private readonly clock: SystemClock,
    private readonly originMs: number,
    private readonly notify: Notify,
  ) {
    this.recorder = new Recorder(engine, FRAME_HEADER_BYTES, BATCH_BYTES);
    this.recorder.onFilling = () => this.appendEarly();
    this.damagedFiles = folder.damagedCount;
  }

  /** Loads the folder into a new engine. Throws if it cannot be read or has a newer format. */
  static async open(
    engine: Engine,
    disk: Disk,
    clock: SystemClock,
    notify: Notify,
  ): Promise<Storage> {
    const replay = new Replay(engine);
    const loaded = await load(disk, replay, notify);
    // Only for the room it takes: the next snapshot would replace it.
    await disk.remove(UNFINISHED_SNAPSHOT).catch(() => undefined);
    const { anchor, lastMs } = replay;
    const resumedMs = anchor ? anchor.engineMs + downtimeMs(anchor.reading, clock.read()) : 0;
    const nowMs = Math.ceil(Math.max(lastMs, resumedMs));
    const originMs = clock.elapsedMs() - nowMs;
    const storage = new Storage(engine, new Folder(disk, loaded), clock, originMs, notify);
    storage.recorder.writer.setTime(nowMs);
    replay.setTimeOfDay(clock.read().wallMs, nowMs);
    replay.finish(nowMs);
    if (replay.dropUnwanted() || !loaded.isSynced) storage.recorder.abandon();
    storage.isGapExpected = storage.recorder.hasGap;
    if (loaded.hasLeftovers) storage.requestSnapshot();
    return storage;
  }

  /** The engine's clock: whole milliseconds, monotonic, and running on across restarts. */
  readonly now = (): number => Math.floor(this.clock.elapsedMs() - this.originMs);

  get stats(): StorageStats {
    const { damagedFiles, folder } = this;
    return {
      ...this.counts,
      damagedFiles,
      isHealthy: !this.isFailing && !this.isStalled,
      sizeBytes: folder.sizeBytes,
    };
  }

  /**
   * Stores all that has changed, then acknowledges it. Resolves to whether it is on disk; a failure
   * is logged, and mended by later calls. Also begins a snapshot if one is due.
   */
  commit(): Promise<boolean> {
    const result = this.queue.then(() => this.watchedRound());
    this.queue = result;
    return result;
  }

  /** Has a coming commit begin a snapshot, however small the files are. */
  requestSnapshot(): void {
    this.isSnapshotWanted = true;
  }

  /** Resolves when no snapshot is being taken. */
  async idle(): Promise<void> {
    await this.snapshotting;
  }

  /** Resolves to whether everything is on disk. */
  async close(): Promise<boolean> {
    this.isStopping = true;
    this.retryAtMs = -Infinity;
    await this.snapshotting;
    this.lastReading = undefined;
    const isStored = await this.commit();
    await this.folder.closeJournal();
    return isStored;
  }

  /** Empties the writer between two commits, or while one waits for its sync. The next one syncs it. */
  private appendEarly(): void {
    if (this.early || this.isStopping || this.isWriting) return;
    this.early = Promise.resolve().then(async () => {
      try {
        if (!this.recorder.hasGap && this.recorder.writer.sizeBytes > 0)
          await this.append(this.clock.read());
      } catch (error) {
        this.failed(error, "STORAGE_FAILED");
      } finally {
        this.early = undefined;
      }
    });
  }

  /** Keeps early appends out, until `isWriting` is reset. */
  private async takeJournal(): Promise<void> {
    this.isWriting = true;
    if (this.early) await this.early;
  }

  private async append(reading: ClockReading): Promise<void> {
    const { writer } = this.recorder;
    writer.setTime(this.now());
    writer.clock(reading);
    this.lastReading = reading;
    this.isUnsynced = true;
    const batches = writer.take();
    await (await this.folder.journal()).append(batches);
  }

  private async watchedRound(): Promise<boolean> {
    const timer = setTimeout(() => {
      if (this.isFailing || this.isGapExpected) return;
      this.isStalled = true;
      const message = "the disk does not answer: merging goes on, but updates are not acknowledged";
      this.notify({ level: "error", code: "STORAGE_STALLED", message, fields: {} });
    }, STALL_MS).unref();
    try {
      await this.takeJournal();
      return await this.round();
    } finally {
      this.isWriting = false;
      clearTimeout(timer);
      this.isStalled = this.isGapExpected = false;
    }
  }

  private async round(): Promise<boolean> {
    const { recorder, folder } = this;
    let isSnapshotDue: boolean;
    try {
      if (recorder.hasGap) {
        if (!this.isFailing && !this.isGapExpected) throw new SlowDiskError();
        if (this.snapshotting || this.now() < this.retryAtMs) return false;
        await folder.closeJournal();
        recorder.hasGap = false;
        recorder.forgetWritten();
        await this.snapshot(false);
      }
      await this.writeJournal();
      isSnapshotDue = this.isSnapshotDue();
      // The next commit acknowledges what was appended early, and will sync another journal.
      if (isSnapshotDue && this.isUnsynced) await (await folder.journal()).sync();
    } catch (error) {
      this.failed(error, "STORAGE_FAILED");
      return false;
    }
    if (this.isFailing || this.isStalled) {
      const message = "the disk works again, and updates are acknowledged";
      this.notify({ level: "info", code: "STORAGE_RECOVERED", message, fields: {} });
      this.isFailing = false;
    }
    if (isSnapshotDue) {
      await folder.closeJournal();
      this.snapshotting = this.snapshot(true)
        .catch((error: unknown) => this.failed(error, "SNAPSHOT_FAILED"))
        .finally(() => (this.snapshotting = undefined));
    }
    return true;
  }

  private async writeJournal(): Promise<void> {
    const { recorder } = this;
    const { writer } = recorder;
    const startMs = this.clock.elapsedMs();
    const wasFailing = this.isFailing;
    for (;;) {
      if (recorder.hasGap) throw new SlowDiskError();
      writer.setTime(this.now());
      // A row is written as it is now, and in no fixed order, so only at the end is all of the past in.
      const acknowledge = this.recordSlice() ? this.engine.receipt() : undefined;
      const reading = this.clock.read();
      const isStale = !this.lastReading || hasStepped(this.lastReading, reading);
      if (this.isUnsynced || isStale || writer.sizeBytes > 0) {
        await this.append(reading);
        if (!acknowledge) continue;
        const journal = await this.folder.journal();
        this.isUnsynced = this.isWriting = false;
        await journal.sync().finally(() => this.takeJournal());
        // An early append has failed meanwhile.
        if (this.isFailing && !wasFailing) throw new SlowDiskError();
        this.counts.commits++;
        this.onCommit?.(this.clock.elapsedMs() - startMs);
      }
      acknowledge?.();
      return;
    }
  }

  /** Returns whether all changes are recorded. */
  private recordSlice(): boolean {
    const endMs = this.clock.elapsedMs() + SLICE_MS;
    for (let step = 0; step < MAX_STEPS; step++) {
      if (this.recorder.record(STEP_ROWS)) return true;
      if (this.clock.elapsedMs() >= endMs) break;
    }
    return false;
  }

  private isSnapshotDue(): boolean {
    const { folder } = this;
    if (this.snapshotting || this.isStopping || this.now() < this.retryAtMs) return false;
    const allowedBytes = SLACK_BYTES + MAX_GROWTH * (this.recorder.liveBytes + this.overheadBytes);
    return (
      this.isSnapshotWanted ||
      folder.sizeBytes > allowedBytes ||
      folder.fileCount > MAX_FILES ||
      folder.damagedCount > 0
    );
  }

  private async snapshot(isBesideJournal: boolean): Promise<void> {
    const { engine, recorder, now } = this;
    let rowBytes = 0;
    const isTaken = await this.folder.replaceAll(async (file) => {
      const isWritten = await writeSnapshot(file, {
        engine,
        now,
        isStopping: () => isBesideJournal && this.isStopping,
        readClock: () => this.clock.read(),
        measured: (table, sizeBytes) => {
          rowBytes += sizeBytes;
          recorder.measured(table, sizeBytes);
        },
      });
      this.overheadBytes = file.sizeBytes - rowBytes;
      // The journal is read after the snapshot, and must not undo half of a change that this caught.
      return isWritten && (!isBesideJournal || this.commit());
    });
    if (!isTaken) return;
    this.counts.snapshots++;
    this.isSnapshotWanted = false;
    this.retryMs = FIRST_RETRY_MS;
  }

  private failed(error: unknown, code: "STORAGE_FAILED" | "SNAPSHOT_FAILED"): void {
    // Anything but a failed system call is a slip in our own code, which no retry would mend.
    if (!(error instanceof SlowDiskError || (error instanceof Error && "syscall" in error)))
      throw error;
    this.counts.failures++;
    this.retryAtMs = this.now() + this.retryMs;
    const fields = { error: error.message };
    if (code === "SNAPSHOT_FAILED") {
      // Each try begins a journal, so these come more and more rarely.
      this.retryMs = Math.min(2 * this.retryMs, MAX_SNAPSHOT_RETRY_MS);
      const message = "cannot write a snapshot: the journal goes on, and grows";
      this.notify({ level: "warn", code, message, fields });
      return;
    }
    if (!this.isFailing) {
      const message = "cannot write to the disk: merging goes on, but updates are not acknowledged";
      this.notify({ level: "error", code, message, fields });
      this.retryMs = FIRST_RETRY_MS;
      this.retryAtMs = this.now() + FIRST_RETRY_MS;
    }
    this.retryMs = Math.min(2 * this.retryMs, MAX_RETRY_MS);
    this.isFailing = true;
    this.recorder.abandon();
  }
}
