/** A folder in memory that knows what a power cut would leave of it. */
import type { Disk } from "../../src/storage/disk.js";

interface File {
  bytes: Buffer;
  syncedBytes: number;
}

/** What a crash leaves of the bytes that were not synced. */
export const TAILS = {
  lost: () => Buffer.alloc(0),
  torn: (tail: Buffer) => tail.subarray(0, Math.floor(tail.length * 0.7)),
  zeroed: (tail: Buffer) => Buffer.alloc(tail.length),
  kept: (tail: Buffer) => tail,
};

export function diskError(code: string, syscall: string) {
  return Object.assign(new Error(`${code}: ${syscall}`), { code, syscall });
}

export class MemoryDisk implements Disk {
  readonly files = new Map<string, File>();
  /** Runs before each operation that changes something, and may hold it up or fail it. */
  before: ((operation: string, name: string) => unknown) | undefined;
  /** Reads that include this offset fail. */
  badOffset = -1;
  private syncedNames = new Map<string, File>();

  constructor(contents: Record<string, Buffer> = {}) {
    for (const [name, bytes] of Object.entries(contents)) {
      this.files.set(name, { bytes, syncedBytes: bytes.length });
    }
    this.syncedNames = new Map(this.files);
  }

  get contents() {
    return Object.fromEntries([...this.files].map(([name, { bytes }]) => [name, bytes]));
  }

  get sizeBytes() {
    return [...this.files.values()].reduce((sum, { bytes }) => sum + bytes.length, 0);
  }

  /** Of the names not synced, `names` says what holds: nothing, all, or only that files are gone. */
  crashed(tail: keyof typeof TAILS = "lost", names: "lost" | "kept" | "removals" = "lost") {
    const left = [...(names === "kept" ? this.files : this.syncedNames)]
      .filter(([name]) => names !== "removals" || this.files.has(name))
      .map(([name, { bytes, syncedBytes }]): [string, Buffer] => [
        name,
        Buffer.concat([bytes.subarray(0, syncedBytes), TAILS[tail](bytes.subarray(syncedBytes))]),
      ]);
    return new MemoryDisk(Object.fromEntries(left));
  }

  pathOf = (name: string) => `/data/${name}`;

  list = () => Promise.resolve([...this.files.keys()]);

  open(name: string) {
    const file = this.files.get(name)!;
    const read = (offset: number, length: number) =>
      offset <= this.badOffset && this.badOffset < Math.min(offset + length, file.bytes.length)
        ? Promise.reject(diskError("EIO", "read"))
        : Promise.resolve(file.bytes.subarray(offset, offset + length));
    return Promise.resolve({ sizeBytes: file.bytes.length, read, ...this.handle(file, name) });
  }

  async create(name: string) {
    await this.before?.("create", name);
    const file = { bytes: Buffer.alloc(0), syncedBytes: 0 };
    this.files.set(name, file);
    const append = async (bytes: Buffer) => {
      // In two halves, so that a failure leaves part of a write behind.
      const half = bytes.length >> 1;
      file.bytes = Buffer.concat([file.bytes, bytes.subarray(0, half)]);
      await this.before?.("write", name);
      file.bytes = Buffer.concat([file.bytes, bytes.subarray(half)]);
    };
    return { append, ...this.handle(file, name) };
  }

  async rename(from: string, to: string) {
    await this.before?.("rename", from);
    this.files.set(to, this.files.get(from)!);
    this.files.delete(from);
  }

  async remove(name: string) {
    await this.before?.("remove", name);
    this.files.delete(name);
  }

  async syncFolder() {
    await this.before?.("syncFolder", "");
    this.syncedNames = new Map(this.files);
  }

  private handle(file: File, name: string) {
    const sync = async () => {
      // What is appended meanwhile may come too late.
      const { length } = file.bytes;
      await this.before?.("sync", name);
      file.syncedBytes = length;
    };
    return { sync, close: () => Promise.resolve() };
  }
}
