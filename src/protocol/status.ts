/** What a node's `stickd.status` table must be like, for the engine that feeds it and for `check`. */
import type { TableDefinition } from "./definition.js";
import { holdsNamedNumbers } from "./stats.js";

export const STATUS_WIRE_NAMES = ["stickd.status", "/stickd.status"];
export const STATUS_KEY = Buffer.from("nodes");
export const STATUS_TTL_MS = 3000;

/** HAProxy 2.6 and 3.0 keep a new entry for the table's whole `expire`, whatever lifetime is sent. */
export const MAX_STATUS_EXPIRE_MS = 10_000;

/** Without `expire` the key would outlive stickd, and say that all is well for ever. */
export function isStatusUsable(definition: TableDefinition): boolean {
  const { keySize, expireMs } = definition;
  return holdsNamedNumbers(definition) && keySize > STATUS_KEY.length && expireMs >= STATUS_TTL_MS;
}
