/** What a `set` asks for, checked against its table before anything is written. */
import { escapeWord } from "../../protocol/text.js";
import type { ValueRecord } from "../../sync/index.js";
import { findColumn, parseValue, type Column, type Value } from "./columns.js";
import type { NamedTable } from "./directory.js";
import { CommandError } from "./errors.js";

export type Data = Readonly<Record<string, Value>>;

export interface Setting {
  readonly values: ValueRecord[];
  /** The same, by the names and in the form that a listing has. */
  readonly data: Record<string, string>;
  readonly life: { readonly expireMs: number; readonly isTimed: boolean };
  readonly warnings: string[];
}

const UNITS = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 });

/** As haproxy.cfg would have it. */
function duration(spanMs: number): string {
  const [unit, unitMs] = UNITS.find(([, size]) => spanMs % size === 0) ?? ["ms", 1];
  return `${spanMs / unitMs}${unit}`;
}

/** `ttlMs` is cut to the table's `expire`, as HAProxy would. */
export function checkSetting(
  named: NamedTable,
  columns: readonly Column[],
  given: Data,
  ttlMs?: number,
): Setting {
  if (Object.keys(given).length === 0) throw new CommandError("BAD_REQUEST", "no field to set");
  const name = escapeWord(named.name);
  const data: Record<string, string> = {};
  const values = Object.entries(given).map(([field, value]) => {
    const column = findColumn(columns, field);
    if (column.cell.kind === "gauge")
      throw new CommandError("BAD_REQUEST", "conn_cur counts live connections, and cannot be set");
    const record = parseValue(column, value);
    const { serverKey } = record;
    data[column.name] = serverKey === undefined ? String(BigInt(value)) : escapeWord(serverKey);
    return record;
  });
  if (ttlMs !== undefined && named.expireMs === 0)
    throw new CommandError("BAD_REQUEST", `${name} has no expire, so its entries take no ttl`);
  const expireMs = Math.min(ttlMs ?? Infinity, named.expireMs);
  const warnings =
    ttlMs !== undefined && ttlMs > expireMs
      ? [
          `${name} has expire ${duration(expireMs)}, so the ttl of ${duration(ttlMs)} is cut to that: raise its expire in haproxy.cfg`,
        ]
      : [];
  return { values, data, life: { expireMs, isTimed: ttlMs !== undefined }, warnings };
}
