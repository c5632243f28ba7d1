/** The bearer token. Only its digest is kept, and no message quotes the file or the header. */
import { createHash, timingSafeEqual } from "node:crypto";
import { closeSync, openSync, readSync } from "node:fs";
import { startupError, StartupError } from "../../startup.js";

const MAX_FILE_BYTES = 4096;

/** Whether an `Authorization` header bears the token. */
export type TokenCheck = (header: string | undefined) => boolean;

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

function readToken(path: string): string {
  const file = `${path} (--api-token-file)`;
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

/** Without a file there is no check, and so no API. */
export function loadToken(path: string | undefined): TokenCheck | undefined {
  if (path === undefined) return undefined;
  const wanted = digest(readToken(path));
  return (header = "") =>
    timingSafeEqual(digest(/^Bearer +(\S+)$/i.exec(header)?.[1] ?? ""), wanted);
}
