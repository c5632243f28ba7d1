/** The bearer tokens. Only their digests are kept, and no message quotes the file or the header. */
import { createHash, timingSafeEqual } from "node:crypto";
import { closeSync, openSync, readSync } from "node:fs";
import type { Settings } from "../../config/settings.js";
import { startupError, StartupError } from "../../startup.js";

const MAX_FILE_BYTES = 4096;

export type Access = "write" | "read";

/** What an `Authorization` header allows. */
export type TokenCheck = (header: string | undefined) => Access | undefined;

/** One byte more than is allowed, at most. A pipe gives its bytes in several reads. */
function readStart(path: string): Buffer {
  const bytes = Buffer.alloc(MAX_FILE_BYTES + 1);
  const file = openSync(path, "r");
  try {
    for (let length = 0; ;) {
      const count = readSync(file, bytes, length, bytes.length - length, null);
      if (count === 0) return bytes.subarray(0, length);
      length += count;
    }
  } finally {
    closeSync(file);
  }
}

/** PowerShell's `>` writes UTF-16. A token is ASCII, so a zero byte tells it without a mark too. */
function decode(bytes: Buffer): string {
  const start = bytes.toString("hex", 0, 2);
  if (/^(fffe|..00)/.test(start)) return new TextDecoder("utf-16le").decode(bytes);
  return new TextDecoder(/^(feff|00)/.test(start) ? "utf-16be" : "utf-8").decode(bytes);
}

function readToken(path: string, flag: string): string {
  const file = `${path} (${flag})`;
  let bytes: Buffer;
  try {
    bytes = readStart(path);
  } catch (error) {
    throw startupError(`cannot read ${file}`, error);
  }
  if (bytes.length > MAX_FILE_BYTES) throw new StartupError(`${file} is larger than 4 KiB`);
  const token = decode(bytes).trim();
  if (token === "") throw new StartupError(`${file} is empty`);
  if (/[\r\n]/.test(token)) throw new StartupError(`${file} has more than one line`);
  if (/[^!-~]/.test(token)) {
    throw new StartupError(`${file} must hold only the token, in printable ASCII with no space`);
  }
  return token;
}

/** Digests are of one length, so comparing them gives away neither the token nor its length. */
function digest(token: string): Buffer {
  return createHash("sha256").update(token).digest();
}

function digestOf(path: string | undefined, flag: string): Buffer | undefined {
  return path === undefined ? undefined : digest(readToken(path, flag));
}

/** Without either file there is no check, and so no API. */
export function loadTokens(
  files: Partial<Pick<Settings, "apiTokenFile" | "apiReadTokenFile">>,
): TokenCheck | undefined {
  const write = digestOf(files.apiTokenFile, "--api-token-file");
  const read = digestOf(files.apiReadTokenFile, "--api-read-token-file");
  if (!write && !read) return undefined;
  if (write && read?.equals(write)) {
    throw new StartupError(
      "--api-read-token-file has the same token as --api-token-file, so its readers could write",
    );
  }
  return (header = "") => {
    const given = digest(/^Bearer +(\S+)$/i.exec(header)?.[1] ?? "");
    if (write && timingSafeEqual(given, write)) return "write";
    return read && timingSafeEqual(given, read) ? "read" : undefined;
  };
}
