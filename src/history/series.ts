/** What identifies one field of one table, whether or not the table is still there. */
import { z } from "zod";
import type { Cell, TableHandle } from "../sync/index.js";

export interface SeriesName {
  /** The table's `identity`. */
  readonly table: { readonly name: string; readonly keyType: string; readonly keySize: number };
  /** `http_req_rate`, `gpc_rate[1]`. */
  readonly field: string;
  /** 0 for `conn_cur`. */
  readonly periodMs: number;
}

const storedId = z.tuple([z.string(), z.string(), z.int(), z.string(), z.int()]);

export function nameFor(
  { identity }: Pick<TableHandle, "identity">,
  { type, element, periodMs }: Cell,
): SeriesName {
  return {
    table: identity,
    field: type.isArray ? `${type.name}[${element}]` : type.name,
    periodMs,
  };
}

/** Stored: never change it. */
export function idOf({ table, field, periodMs }: SeriesName): string {
  return JSON.stringify([table.name, table.keyType, table.keySize, field, periodMs]);
}

/** Throws for what `idOf` did not make. */
export function nameOf(id: string): SeriesName {
  const [name, keyType, keySize, field, periodMs] = storedId.parse(JSON.parse(id));
  return { table: { name, keyType, keySize }, field, periodMs };
}
