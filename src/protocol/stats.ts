/** The `stickd.stats` table and its keys, for the code that feeds it and for `check`. */
import type { TableDefinition } from "./definition.js";

export const STATS_WIRE_NAMES = ["stickd.stats", "/stickd.stats"];

export const STATISTICS = ["p50", "p90", "p99", "max", "keys"] as const;
export const SPANS = ["1m", "1h", "1d", "yesterday", "lastweek"] as const;
export type Span = (typeof SPANS)[number];

/** Stands in a key where a field would. */
export const SERVER = "server";

export const MAX_STATS_KEY_BYTES = 255;

/** What the reserved tables have in common. */
export function holdsNamedNumbers({ keyType, fields }: TableDefinition): boolean {
  return keyType === "string" && fields.some(({ type }) => type.name === "gpt0");
}

/** A proxy's table yields its plain name to a peers section's table that has the same. */
export function nameInStats(wireName: string, exists: (wireName: string) => boolean): string {
  if (wireName.startsWith("/")) return wireName.slice(1);
  return exists(`/${wireName}`) ? `backend:${wireName}` : wireName;
}

/** A summed table goes by its names in the first of these roles that any of them has. */
export const NAMING_ROLES = ["shared", "cluster", "others", "local"] as const;

export function isServerKey(key: string): boolean {
  return key.includes(`/${SERVER}/`);
}
