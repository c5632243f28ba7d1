/** The few operations that storage needs of its folder, so that tests can put a crash at each. */
import { open, readdir, rename, rm, type FileHandle } from "node:fs/promises";
import { join } from "node:path";

export interface WritableFile {
  append(bytes: Buffer): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

export interface ReadableFile {
  readonly sizeBytes: number;
  /** Returns fewer bytes only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

export interface Disk {
  /** The path to show for a file. */
  pathOf(name: string): string;
  list(): Promise<string[]>;
  open(name: string): Promise<ReadableFile>;
  /** Replaces any file of that name. */
  create(name: string): Promise<WritableFile>;
  rename(from: string, to: string): Promise<void>;
  /** A missing file is no error. */
  remove(name: string): Promise<void>;
  /** Makes the names in the folder durable. */
  syncFolder(): Promise<void>;
}

/** Keys are addresses and tokens. */
const PRIVATE = 0o600;

async function readFully(handle: FileHandle, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(length);
  let filled = 0;
  while (filled < length) {
    const { bytesRead } = await handle.read(bytes, filled, length - filled, offset + filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return bytes.subarray(0, filled);
}

export function realDisk(folder: string): Disk {
  const pathOf = (name: string): string => join(folder, name);
  return {
    pathOf,
    list: () => readdir(folder),
    async open(name) {
      const handle = await open(pathOf(name), "r");
      const { size } = await handle.stat();
      return {
        sizeBytes: size,
        read: (offset, length) => readFully(handle, offset, length),
        sync: () => handle.datasync(),
        close: () => handle.close(),
      };
    },
    async create(name) {
      const handle = await open(pathOf(name), "w", PRIVATE);
      return {
        async append(bytes) {
          for (let at = 0; at < bytes.length;) at += (await handle.write(bytes, at)).bytesWritten;
        },
        sync: () => handle.datasync(),
        close: () => handle.close(),
      };
    },
    rename: (from, to) => rename(pathOf(from), pathOf(to)),
    remove: (name) => rm(pathOf(name), { force: true }),
    async syncFolder() {
      const handle = await open(folder, "r");
      try {
        await handle.sync();
      } finally {
        await handle.close();
      }
    },
  };
}
