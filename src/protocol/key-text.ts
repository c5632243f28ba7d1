/** Keys as HAProxy's `show table` prints them. Whatever is printed parses back to the same bytes. */
import type { KeyType, TableDefinition } from "./definition.js";
import { escapeWord, unescapeText } from "./text.js";

const IPV6_GROUPS = 8;

export class KeyTextError extends Error {
  override name = "KeyTextError";
}

/** As `inet_ntop` does: the first longest run of zeros is cut, and embedded IPv4 stays dotted. */
function formatIpv6(key: Buffer): string {
  const groups = Array.from({ length: IPV6_GROUPS }, (_, index) => key.readUInt16BE(2 * index));
  let runStart = 0;
  let runLength = 0;
  for (let index = 0, zeros = 0; index < IPV6_GROUPS; index++) {
    zeros = groups[index] === 0 ? zeros + 1 : 0;
    if (zeros > runLength) [runStart, runLength] = [index + 1 - zeros, zeros];
  }
  if (runStart === 0 && (runLength === 6 || (runLength === 5 && groups[5] === 0xffff))) {
    return `::${runLength === 5 ? "ffff:" : ""}${key.subarray(12).join(".")}`;
  }
  const hex = groups.map((group) => group.toString(16));
  if (runLength < 2) return hex.join(":");
  return `${hex.slice(0, runStart).join(":")}::${hex.slice(runStart + runLength).join(":")}`;
}

export function formatKey(keyType: KeyType, bytes: Uint8Array): string {
  const key = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  switch (keyType) {
    case "integer":
      return String(key.readUInt32BE());
    case "ip":
      return key.join(".");
    case "ipv6":
      return formatIpv6(key);
    case "string":
      return escapeWord(key.toString("latin1"));
    case "binary":
      return key.toString("hex").toUpperCase();
  }
}

/** HAProxy prints integer keys unsigned, and stores a negative sample as its two's complement. */
function parseInteger(text: string): Buffer | undefined {
  const value = Number(text);
  if (!/^-?\d+$/.test(text) || value < -(2 ** 31) || value >= 2 ** 32) return undefined;
  const key = Buffer.alloc(4);
  key.writeUInt32BE(value >>> 0);
  return key;
}

function parseIpv4(text: string): Buffer | undefined {
  const parts = text.split(".");
  const isOctet = (part: string): boolean => /^(0|[1-9]\d*)$/.test(part) && Number(part) < 256;
  return parts.length === 4 && parts.every(isOctet) ? Buffer.from(parts.map(Number)) : undefined;
}

function parseIpv6(text: string): Buffer | undefined {
  // HAProxy keeps an IPv4 client in an IPv6 table under its mapped address.
  const full = text.includes(":") ? text : `::ffff:${text}`;
  const tailAt = full.lastIndexOf(":") + 1;
  const ipv4 = parseIpv4(full.slice(tailAt))?.toString("hex");
  if (!ipv4 && full !== text) return undefined;
  const hex = ipv4 ? `${full.slice(0, tailAt)}${ipv4.slice(0, 4)}:${ipv4.slice(4)}` : full;

  const halves = hex.split("::").map((half) => (half === "" ? [] : half.split(":")));
  const missing = IPV6_GROUPS - halves.flat().length;
  if (halves.length > 2 || (halves.length === 2 ? missing < 1 : missing !== 0)) return undefined;
  const groups = [...halves[0], ...Array<string>(missing).fill("0"), ...(halves.at(1) ?? [])];
  if (!groups.every((group) => /^[\da-f]{1,4}$/i.test(group))) return undefined;
  return Buffer.from(groups.map((group) => group.padStart(4, "0")).join(""), "hex");
}

/** A dual-stack listener logs an IPv4 client under its mapped address. */
function parseIp(text: string): Buffer | undefined {
  if (!text.includes(":")) return parseIpv4(text);
  const key = parseIpv6(text);
  return key?.toString("hex", 0, 12) === "00000000000000000000ffff" ? key.subarray(12) : undefined;
}

function parseString(text: string, keySize: number): Buffer | undefined {
  const bytes = unescapeText(text);
  if (bytes === undefined || bytes.includes("\0")) return undefined;
  return Buffer.from(bytes.slice(0, keySize - 1), "latin1");
}

function parseBinary(text: string, keySize: number): Buffer | undefined {
  if (!/^[\da-f]*$/i.test(text) || text.length % 2 !== 0) return undefined;
  return Buffer.concat([Buffer.from(text, "hex")], keySize);
}

const PARSERS: Record<KeyType, [typeof parseString, expected: string]> = {
  integer: [parseInteger, "a 32-bit integer"],
  ip: [parseIp, "an IPv4 address"],
  ipv6: [parseIpv6, "an IPv6 or IPv4 address"],
  string: [parseString, "a string with no NUL, and with \\\\ for a backslash"],
  binary: [parseBinary, "pairs of hexadecimal digits"],
};

/** Long keys are cut and short binary ones padded, so the result is the key that HAProxy tracks. */
export function parseKey(
  table: Pick<TableDefinition, "keyType" | "keySize">,
  text: string,
): Buffer {
  const [parse, expected] = PARSERS[table.keyType];
  const key = parse(text, table.keySize);
  if (!key) throw new KeyTextError(`a key of type ${table.keyType} must be ${expected}`);
  return key;
}
