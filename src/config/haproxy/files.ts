/** Finds and loads the files of a configuration, as HAProxy's `-f` does. */
import { closeSync, openSync, readdirSync, readSync, statSync } from "node:fs";
import { join } from "node:path";
import { getSystemErrorMap } from "node:util";
import { HaproxyConfigError } from "./model.js";

const MAX_FILE_MIB = 64;
const CHUNK_BYTES = 64 * 1024;

function onDisk<T>(file: string, access: () => T): T {
  try {
    return access();
  } catch (error) {
    const { errno } = error as NodeJS.ErrnoException;
    if (errno === undefined) throw error;
    const cause = getSystemErrorMap().get(errno)?.[1] ?? `error ${errno}`;
    throw new HaproxyConfigError("CFG_UNREADABLE", { file, line: 0 }, `cannot be read: ${cause}`);
  }
}

/** A folder stands for the visible `*.cfg` files directly in it, in the order of their bytes. */
export function listFiles(path: string): string[] {
  if (!onDisk(path, () => statSync(path)).isDirectory()) return [path];
  return (
    onDisk(path, () => readdirSync(path))
      // HAProxy looks at the first `.cfg` in a name, so it leaves out `a.cfg.cfg`.
      .filter((name) => !name.startsWith(".") && /\.cfg.*/s.exec(name)?.[0] === ".cfg")
      .sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
      .map((name) => join(path, name))
      .filter((file) => onDisk(file, () => statSync(file)).isFile())
  );
}

// In chunks, because a pipe does not tell its size.
function readBytes(file: string): string {
  const descriptor = openSync(file, "r");
  try {
    const chunk = Buffer.alloc(CHUNK_BYTES);
    let bytes = "";
    while (bytes.length <= MAX_FILE_MIB * 2 ** 20) {
      const count = readSync(descriptor, chunk);
      if (count === 0) return bytes;
      bytes += chunk.toString("latin1", 0, count);
    }
    const reason = `is larger than ${MAX_FILE_MIB} MiB`;
    throw new HaproxyConfigError("CFG_UNREADABLE", { file, line: 0 }, reason);
  } finally {
    closeSync(descriptor);
  }
}

function encodingFault(bytes: string): string | undefined {
  if (bytes.startsWith("\xef\xbb\xbf")) return "begins with a byte-order mark";
  if (/^(\xff\xfe\0\0|\0\0\xfe\xff)/.test(bytes)) return "is in UTF-32";
  if (/^(\xff\xfe|\xfe\xff|[^\0]\0[^\0]\0|\0[^\0]\0[^\0])/.test(bytes)) return "is in UTF-16";
  if (bytes.includes("\r") && !bytes.includes("\n")) return "ends its lines with CR alone";
  return undefined;
}

/** One character per byte, without the line feeds. */
export function readLines(file: string): string[] {
  const bytes = onDisk(file, () => readBytes(file));
  const fault = encodingFault(bytes);
  if (fault !== undefined) {
    const fix = "save it as UTF-8 without a byte-order mark, with LF or CRLF";
    const reason = `the file ${fault}, which HAProxy cannot read; ${fix}`;
    throw new HaproxyConfigError("CFG_ENCODING", { file, line: 1 }, reason);
  }
  const lines = bytes.split("\n");
  const line = lines.findIndex((text) => text.includes("\0")) + 1;
  if (line > 0) {
    const reason = "the line holds a NUL byte, which HAProxy cannot read; remove it";
    throw new HaproxyConfigError("CFG_ENCODING", { file, line }, reason);
  }
  if (lines.pop() !== "") {
    const reason = "the last line has no line feed, so HAProxy takes the file as cut off; add one";
    throw new HaproxyConfigError("CFG_SYNTAX", { file, line: lines.length + 1 }, reason);
  }
  return lines;
}
