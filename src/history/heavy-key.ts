/** A heaviest key as the history keeps it. */
import { crc32 } from "node:zlib";

/** In characters. Only a key that was cut is longer, which is how the API's readers can tell. */
const MAX_KEY_LENGTH = 128;

/** Long keys often begin alike, as tokens and URLs do, so a checksum of the whole keeps them apart. */
export function shorten(key: string): string {
  if (key.length <= MAX_KEY_LENGTH) return key;
  // Whole escapes only.
  const units = key.slice(0, MAX_KEY_LENGTH).match(/\\x..|\\[^x]|[^\\]/gy) ?? [];
  return `${units.join("")}...${crc32(key).toString(16).padStart(8, "0")}`;
}
