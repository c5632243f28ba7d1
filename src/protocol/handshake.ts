/** The lines that open a connection, in both roles. Names are one character per byte. */
import { PeerError, type CloseCode } from "./errors.js";
import { MAX_HANDSHAKE_LINE_BYTES, MAX_PEER_NAME_BYTES } from "./limits.js";

/** 2.0 is 2.1 without timed updates. */
export type Version = "2.0" | "2.1";

export interface Hello {
  readonly version: Version;
  /** The name that the caller asks for. */
  readonly called: string;
  readonly caller: string;
  /** Not unique: containers repeat it. 0 where the caller gave none. */
  readonly pid: number;
}

const GREETING = "HAProxyS ";
const NEWLINE = 0x0a;
/** How much of a bad line is worth logging. */
const QUOTED_BYTES = 64;

export const STATUS_OK = "200";

const REFUSALS = new Map<string, CloseCode>([
  ["300", "REFUSED_TRY_LATER"],
  ["501", "REFUSED_PROTOCOL"],
  ["502", "REFUSED_VERSION"],
  ["503", "REFUSED_WRONG_NAME"],
  ["504", "REFUSED_UNKNOWN_CALLER"],
]);

/**
 * The status with which to refuse a caller, if any. After a status HAProxy stops dialling until it
 * reloads, so a caller that a change of our settings could admit gets a bare close.
 */
export function refusalStatus(code: CloseCode): string | undefined {
  if (code === "BAD_HELLO") return "501";
  return code === "BAD_VERSION" ? "502" : undefined;
}

export function formatHello({ version, called, caller, pid }: Hello): string {
  return `${GREETING}${version}\n${called}\n${caller} ${pid} 1\n`;
}

function badLine(code: CloseCode, line: string): PeerError {
  return new PeerError(code, { line: line.slice(0, QUOTED_BYTES) });
}

function parseVersion(line: string): Version {
  if (!line.startsWith(GREETING)) throw badLine("BAD_HELLO", line);
  const version = line.slice(GREETING.length);
  if (version !== "2.0" && version !== "2.1") throw badLine("BAD_VERSION", line);
  return version;
}

/** Judges the lines so far, so that a stranger is refused at its first. */
export function parseHello(lines: readonly string[]): Hello | undefined {
  const version = parseVersion(lines[0]);
  if (lines.length < 3) return undefined;
  const words = lines[2].split(" ");
  const [caller, pid] = words;
  if (words.length < 2 || caller === "" || caller.length > MAX_PEER_NAME_BYTES) {
    throw badLine("BAD_HELLO", lines[2]);
  }
  return { version, called: lines[1], caller, pid: /^\d{1,10}$/.test(pid) ? Number(pid) : 0 };
}

/** Throws unless the line accepts our call. */
export function checkStatus(line: string): void {
  if (line === STATUS_OK) return;
  const code = REFUSALS.get(line);
  throw code ? new PeerError(code, { status: Number(line) }) : badLine("BAD_STATUS", line);
}

/** Collects lines that end in LF or CRLF. */
export class LineReader {
  readonly lines: string[] = [];
  #partial = "";

  constructor(private readonly tooLong: CloseCode) {}

  /** Adds one line and returns the offset after it, or undefined if the chunk ends first. */
  read(chunk: Buffer, start: number): number | undefined {
    const newline = chunk.indexOf(NEWLINE, start);
    const end = newline < 0 ? chunk.length : newline;
    const line = this.#partial + chunk.toString("latin1", start, end);
    if (line.length > MAX_HANDSHAKE_LINE_BYTES) throw badLine(this.tooLong, line);
    this.#partial = newline < 0 ? line : "";
    if (newline < 0) return undefined;
    this.lines.push(line.endsWith("\r") ? line.slice(0, -1) : line);
    return newline + 1;
  }
}
