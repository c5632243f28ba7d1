/** A recorded change in words, for the socket and the CLI alike. */
import type { RecordedChange } from "./change.js";

/** Much as it was typed. */
export function describeChange(change: RecordedChange): string {
  const { command, tables, key, peer, filters = [], data = {} } = change;
  return [
    command,
    ...(tables.length > 0 ? ["table", tables.join()] : []),
    ...(change.isWholeTable ? ["(all keys)"] : []),
    ...(key === undefined ? [] : ["key", key]),
    ...(peer === undefined ? [] : ["peer", peer]),
    ...filters,
    ...Object.entries(data).map(([field, value]) => `${field}=${value}`),
  ].join(" ");
}
