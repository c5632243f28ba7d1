/** The rules for what `show history` is asked, which the socket and HTTP share. */
import { parseDurationMs } from "../config/units.js";

export const DEFAULT_SINCE = "1d";
export const SINCE_RULE = "a duration such as 90m, 12h or 30d";

export const MAX_LIMIT = 2 ** 32 - 1;
export const LIMIT_RULE = `a limit from 0 to ${MAX_LIMIT}`;

/** A bare number would be milliseconds, which no one means. */
export function parseSince(text: string): number | undefined {
  return (/[a-z]$/.test(text) && parseDurationMs(text)) || undefined;
}

export function parseLimit(text: string): number | undefined {
  return /^\d+$/.test(text) && Number(text) <= MAX_LIMIT ? Number(text) : undefined;
}
