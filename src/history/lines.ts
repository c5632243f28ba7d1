/** A bucket as a line of a file: a checksum, a space and a JSON array. Damage costs only that line. */
import { crc32 } from "node:zlib";
import { BIN_COUNT, eachBin } from "./bins.js";
import { packTop, topOf, TOP_KEYS, type Bucket } from "./bucket.js";

export interface Line {
  readonly id: string;
  readonly timeMs: number;
  readonly bucket: Bucket;
}

const CHECKSUM_LENGTH = 8;

function checksumOf(json: string): string {
  return crc32(json).toString(16).padStart(CHECKSUM_LENGTH, "0");
}

export function encodeLine({ id, timeMs, bucket }: Line, withKeys: boolean): string {
  const { max, counts, busiest } = bucket;
  const top = withKeys ? topOf(bucket).map(({ key, value }) => [key, value]) : [];
  const other = busiest === counts ? "" : btoa(busiest);
  const json = JSON.stringify([timeMs, id, max, btoa(counts), other, top]);
  return `${checksumOf(json)} ${json}\n`;
}

const isCount = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;

function isHeavy(item: unknown): item is [string, number] {
  if (!Array.isArray(item)) return false;
  return typeof item[0] === "string" && /^[ -~]*$/.test(item[0]) && isCount(item[1]);
}

function decodeCounts(text: unknown): string {
  if (typeof text !== "string") throw new Error("no histogram");
  const packed = Buffer.from(text, "base64").toString("latin1");
  eachBin(packed, (bin, count) => {
    if (!(bin > 0 && bin < BIN_COUNT && count < 2 ** 40)) throw new Error("a bad histogram");
  });
  return packed;
}

/** Throws for a damaged line. Items that a later version adds at the end are passed over. */
export function decodeLine(line: string): Line {
  const json = line.slice(CHECKSUM_LENGTH + 1);
  if (!line.startsWith(checksumOf(json))) throw new Error("a wrong checksum");
  const [timeMs, id, max, own, other, top] = JSON.parse(json) as unknown[];
  if (!isCount(timeMs) || typeof id !== "string" || !isCount(max)) throw new Error("no bucket");
  if (!Array.isArray(top) || top.length > TOP_KEYS || !top.every(isHeavy))
    throw new Error("bad keys");
  const counts = decodeCounts(own);
  const busiest = decodeCounts(other) || counts;
  const heaviest = packTop(top.map(([key, value]) => ({ key, value })));
  return { id, timeMs, bucket: { max, counts, busiest, top: heaviest } };
}
