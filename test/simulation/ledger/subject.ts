/** What the ledger keeps books on. */
import type { Row, Value } from "../stick-table.js";

/** A pair or a shared table. */
export interface Subject {
  /** As commands name it. */
  readonly name: string;
  /** The table that nodes write to: a pair's local one. */
  readonly written: string;
  /** The tables in which every node must read the last change. A pair's cluster table comes first. */
  readonly copies: readonly string[];
  readonly tags: readonly string[];
  /** A pair's count of requests. */
  readonly counter?: string;
  readonly expireMs: number;
  readonly keys: readonly string[];
}

export const emptyValueOf = (cell: string): Value => (cell === "server_key" ? "" : 0);

/** A hand-over can zero a server's ID and leave its name, such as `web7`, which HAProxy goes by. */
export function valueIn(values: Row["values"], cell: string): Value {
  const value = values[cell] ?? emptyValueOf(cell);
  return cell === "server_id" && value === 0
    ? Number(/\d*$/.exec(String(values.server_key ?? ""))![0])
    : value;
}

/** Returns the map's entry, after making it if it is missing. */
export function entryOf<K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  make: () => V,
) {
  if (map.get(key) === undefined) map.set(key, make());
  return map.get(key)!;
}
