/**
 * The layout of a journal or snapshot file: a header, then one checksummed frame per batch.
 *
 * Every frame begins with a marker that is random for each file. After damage the reader looks for
 * the next marker, and since no client knows it, no key can pass for a frame.
 */
import { randomBytes } from "node:crypto";
import { crc32 } from "node:zlib";
import type { Batches } from "../records/writer.js";
import type { Disk, ReadableFile, WritableFile } from "./disk.js";

export const FORMAT_VERSION = 2;

const MAGIC = Buffer.from("stickd\r\n", "latin1");
const MARKER_BYTES = 8;
const MARKER_AT = MAGIC.length + 4;
const FILE_HEADER_BYTES = MARKER_AT + MARKER_BYTES + 4;

/** Marker, checksum, length. The checksum covers the length and the batch. */
export const FRAME_HEADER_BYTES = MARKER_BYTES + 8;
/** Small, since damage costs the whole frame. */
export const BATCH_BYTES = 4096;
/** A node's table list is the largest record, at under 5 MiB. */
const MAX_BATCH_BYTES = 16 << 20;
const READ_BYTES = 1 << 20;
const BLOCK_BYTES = 4096;

export class FrameFile {
  sizeBytes = FILE_HEADER_BYTES;

  private constructor(
    private readonly file: WritableFile,
    private readonly marker: Buffer,
  ) {}

  static async create(disk: Disk, name: string): Promise<FrameFile> {
    const header = Buffer.concat([
      MAGIC,
      Buffer.alloc(4),
      randomBytes(MARKER_BYTES),
      Buffer.alloc(4),
    ]);
    header.writeUInt32LE(FORMAT_VERSION, MAGIC.length);
    header.writeUInt32LE(crc32(header.subarray(0, -4)), FILE_HEADER_BYTES - 4);
    const file = new FrameFile(await disk.create(name), header.subarray(MARKER_AT, -4));
    try {
      await file.file.append(header);
    } catch (error) {
      await file.close();
      throw error;
    }
    return file;
  }

  async append({ bytes, starts }: Batches): Promise<void> {
    if (bytes.length === 0) return;
    starts.forEach((start, index) => {
      const end = starts.at(index + 1) ?? bytes.length;
      bytes.set(this.marker, start);
      bytes.writeUInt32LE(end - start - FRAME_HEADER_BYTES, start + MARKER_BYTES + 4);
      bytes.writeUInt32LE(
        crc32(bytes.subarray(start + MARKER_BYTES + 4, end)),
        start + MARKER_BYTES,
      );
    });
    await this.file.append(bytes);
    this.sizeBytes += bytes.length;
  }

  sync(): Promise<void> {
    return this.file.sync();
  }

  /** Never fails: whatever matters was synced before, or is written again. */
  async close(): Promise<void> {
    await this.file.close().catch(() => undefined);
  }
}

/** Reads blocks that the disk has lost as bytes that fail a checksum and do not look torn. */
async function readAround(file: ReadableFile, offset: number, length: number): Promise<Buffer> {
  try {
    return await file.read(offset, length);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EIO") throw error;
  }
  const end = Math.min(offset + length, file.sizeBytes);
  const next = offset - (offset % BLOCK_BYTES) + BLOCK_BYTES;
  if (end <= next) return Buffer.alloc(end - offset, 0xff);
  const blocks = [await readAround(file, offset, next - offset)];
  for (let at = next; at < end; at += BLOCK_BYTES) {
    blocks.push(await readAround(file, at, Math.min(BLOCK_BYTES, end - at)));
  }
  return Buffer.concat(blocks);
}

function isSoundHeader(head: Buffer): boolean {
  const at = FILE_HEADER_BYTES - 4;
  return head.length >= at + 4 && crc32(head.subarray(0, at)) === head.readUInt32LE(at);
}

/** The version of a file, or `undefined` if it does not begin like one of ours. */
export async function readVersion(file: ReadableFile): Promise<number | undefined> {
  const header = Buffer.from(await readAround(file, 0, FILE_HEADER_BYTES));
  if (header.length < MARKER_AT || !header.subarray(0, MAGIC.length).equals(MAGIC))
    return undefined;
  const claimed = header.readUInt32LE(MAGIC.length);
  // If the checksum is that of a known version, the number is damaged, and no newer stickd wrote it.
  for (let version = 1; version <= FORMAT_VERSION; version++) {
    header.writeUInt32LE(version, MAGIC.length);
    if (isSoundHeader(header)) return version;
  }
  return claimed;
}

export interface FrameVisitor {
  batch(bytes: Buffer, offset: number): void;
  /** `isTorn`: the bytes end the file, and look like a write that a crash cut short. */
  unreadable(offset: number, sizeBytes: number, isTorn: boolean): void;
}

/** A file seen through one buffer that moves forward. */
class Window {
  private bytes: Buffer = Buffer.alloc(0);
  private start = 0;

  constructor(private readonly file: ReadableFile) {}

  /** What is loaded from `offset` on, if that is `length` bytes or the rest of the file. */
  peek(offset: number, length: number): Buffer | undefined {
    const end = Math.min(offset + length, this.file.sizeBytes);
    const isLoaded = offset >= this.start && end <= this.start + this.bytes.length;
    return isLoaded ? this.bytes.subarray(offset - this.start) : undefined;
  }

  async load(offset: number, length: number): Promise<Buffer> {
    const wanted = Math.min(Math.max(length, READ_BYTES), this.file.sizeBytes - offset);
    this.bytes = await readAround(this.file, offset, Math.max(0, wanted));
    this.start = offset;
    return this.bytes;
  }

  /** The offset of the next marker, or the size of the file. */
  async find(marker: Buffer, from: number): Promise<number> {
    for (let at = from; ;) {
      const bytes = this.peek(at, 2 * MARKER_BYTES) ?? (await this.load(at, READ_BYTES));
      const found = bytes.indexOf(marker);
      if (found >= 0) return at + found;
      if (bytes.length < 2 * MARKER_BYTES) return this.file.sizeBytes;
      at += bytes.length - MARKER_BYTES + 1;
    }
  }
}

export async function readFrames(file: ReadableFile, visitor: FrameVisitor): Promise<void> {
  const window = new Window(file);
  const head = await window.load(0, READ_BYTES);
  if (head.length < FILE_HEADER_BYTES) {
    if (head.length > 0) visitor.unreadable(0, head.length, true);
    return;
  }
  const isSound = isSoundHeader(head);
  const marker = isSound
    ? Buffer.from(head.subarray(MARKER_AT, MARKER_AT + MARKER_BYTES))
    : guessMarker(head);
  // The header is synced before any frame is written.
  const isTorn = head.length === FILE_HEADER_BYTES && head.every((byte) => byte === 0);
  if (!isSound) visitor.unreadable(0, marker ? FILE_HEADER_BYTES : file.sizeBytes, isTorn);
  if (!marker) return;

  for (let at = FILE_HEADER_BYTES; at < file.sizeBytes;) {
    let bytes = window.peek(at, FRAME_HEADER_BYTES) ?? (await window.load(at, READ_BYTES));
    const length = bytes.length < FRAME_HEADER_BYTES ? 0 : bytes.readUInt32LE(MARKER_BYTES + 4);
    const end = FRAME_HEADER_BYTES + Math.min(length, MAX_BATCH_BYTES);
    bytes = window.peek(at, end) ?? (await window.load(at, end));
    // A frame under another marker is a stale block of a file that was removed.
    const isMarked = bytes.subarray(0, MARKER_BYTES).equals(marker);
    if (isMarked && bytes.length >= end && isFrame(bytes.subarray(0, end))) {
      visitor.batch(bytes.subarray(FRAME_HEADER_BYTES, end), at);
      at += end;
      continue;
    }
    const next = await window.find(marker, at + 1);
    visitor.unreadable(at, next - at, next === file.sizeBytes && looksTorn(bytes, end, marker));
    at = next;
  }
}

/** A crash leaves the last frame short, or leaves zeros where blocks were never written. */
function looksTorn(rest: Buffer, frameBytes: number, marker: Buffer): boolean {
  if (rest.length < FRAME_HEADER_BYTES) return true;
  if (rest.length >= frameBytes) return rest.subarray(frameBytes - 4).every((byte) => byte === 0);
  // A whole frame whose length is damaged only seems short.
  const mended = Buffer.from(rest);
  mended.writeUInt32LE(rest.length - FRAME_HEADER_BYTES, MARKER_BYTES + 4);
  return rest.subarray(0, MARKER_BYTES).equals(marker) && !isFrame(mended);
}

function isFrame(frame: Buffer): boolean {
  return (
    frame.length > FRAME_HEADER_BYTES &&
    crc32(frame.subarray(MARKER_BYTES + 4)) === frame.readUInt32LE(MARKER_BYTES)
  );
}

/** With the header damaged, the marker is that of the first frame whose checksum holds. */
function guessMarker(head: Buffer): Buffer | undefined {
  for (let at = FILE_HEADER_BYTES; at + FRAME_HEADER_BYTES < head.length; at++) {
    const length = head.readUInt32LE(at + MARKER_BYTES + 4);
    const frame = length <= 2 * BATCH_BYTES && head.subarray(at, at + FRAME_HEADER_BYTES + length);
    if (frame && isFrame(frame)) return Buffer.from(frame.subarray(0, MARKER_BYTES));
  }
  return undefined;
}
