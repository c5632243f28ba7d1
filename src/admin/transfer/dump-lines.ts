/** Tells the lines of a saved `show table`, HAProxy's or stickd's, from what a terminal adds to them. */
import { isIP } from "node:net";
import type { CommandError } from "../tables/errors.js";
import { badLine, quote } from "./format.js";

const HEADER = /^# table: (\S+), type: (\w+|-), size: ?\d+, used: ?(\d+)(, role: )?/;
const ENTRY =
  /^(?:0x[\da-f]+:\s+)?key=((?:[^\\\s]|\\.)*)\s+(?:use=-?\d+\s+)?exp=(\d{1,13})(?=\s|$)(?:\s+shard=\d+)?(.*)$/is;
/** What stickd prints below a single key. */
const DETAIL = /^(set_by|part|tag|reason)=/;
/** As in `root@lb1:~# `, `[me@lb1 ~]$ `, `me@lb1 ~ % ` and `PS C:\> `. */
const PROMPT = /^(\[sudo\] |(\S+ ){0,3}\S*[$#%>\u276f](\s|$))/;

/** Four times the longest key, escaped. On many megabytes `ENTRY` would overflow the stack. */
const MAX_LINE_MIB = 1;

const LOAD_LIST = "stickd set table NAME --keys FILE data.gpt0 1";

export interface Header {
  readonly kind: "header";
  readonly name: string;
  readonly keyType: string;
  readonly used: number;
  /** It is from stickd, not from HAProxy. */
  readonly isOwn: boolean;
}

export interface Row {
  readonly kind: "row";
  readonly key: string;
  readonly leftMs: number;
  readonly fields: string;
}

export type DumpLine = Header | Row | { readonly kind: "other" | "unknown" };

export function readDumpLine(written: string): DumpLine {
  if (written.length > MAX_LINE_MIB << 20) throw badLine(`is over ${MAX_LINE_MIB} MiB`);
  // The runtime API's prompt is in output that was saved from an interactive session.
  const text = written.replace(/^>\s*/, "");
  const header = HEADER.exec(text);
  if (header) {
    const [, name, keyType, used] = header;
    return { kind: "header", name, keyType, used: Number(used), isOwn: Boolean(header[4]) };
  }
  const row = ENTRY.exec(text);
  if (row) return { kind: "row", key: row[1], leftMs: Number(row[2]), fields: row[3] };
  if (text.startsWith("# contents not dumped")) {
    throw badLine("HAProxy withheld the entries: use a socket of level operator or admin");
  }
  if (/^(0x[\da-f]+:|key=)/i.test(text) || isAddress(text)) return { kind: "unknown" };
  const isOther = /^(#|$)|\bshow table\b/.test(text) || DETAIL.test(text) || PROMPT.test(text);
  return { kind: isOther ? "other" : "unknown" };
}

function isAddress(text: string): boolean {
  return isIP(/^"?([^\s,;"/#]*)/.exec(text)?.[1] ?? "") !== 0;
}

/** `isFirst`: no table has begun, so the whole input may be of another kind. */
export function unknownLine(text: string, isFirst: boolean): CommandError {
  if (!isFirst) return badLine(`not a line of "show table": ${quote(text)}`);
  if (isAddress(text)) return badLine(`this is a list of addresses: load it with "${LOAD_LIST}"`);
  return badLine(
    `neither an export nor output of "show table" from a socket: ${quote(text)}; ` +
      `a list of keys is loaded with "${LOAD_LIST}"`,
  );
}
