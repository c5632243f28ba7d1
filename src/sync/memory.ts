/**
 * The limit on the memory of all tables together. A table keeps the memory of its entries that have
 * ended, for new ones, until it is empty. At the limit it makes room by evicting, as at its own cap.
 */
import type { Rows } from "../table/rows.js";
import type { Table } from "./catalog.js";

/** A row's share of its index and its heap. */
const BYTES_BESIDE_ROW = 28;

/** Kept for the small tables, so that a flood of one table pushes no ban out of another. */
const RESERVE = 0.2;

function rowsOf(table: Table): Rows[] {
  const own = table.kind === "shared" ? [table.rows] : [table.rows, table.parts.rows];
  return table.clears ? [...own, table.clears.rows] : own;
}

function bytesOf(rows: Rows): number {
  return rows.sizeBytes + rows.end * BYTES_BESIDE_ROW;
}

export function memoryOf(table: Table): number {
  const parts = table.kind === "summed" ? bytesOf(table.parts.rows) : 0;
  return bytesOf(table.rows) + parts + (table.clears ? bytesOf(table.clears.rows) : 0);
}

/** Says which tables may take more memory. */
export function shareMemory(tables: readonly Table[], limitBytes: number): void {
  let totalBytes = 0;
  for (const table of tables) totalBytes += memoryOf(table);
  const isShort = totalBytes >= (1 - RESERVE) * limitBytes;
  const smallBytes = (RESERVE * limitBytes) / tables.length;
  for (const table of tables) table.mayGrow = !isShort || memoryOf(table) < smallBytes;
}

/** Gives back what an empty table holds. */
export function releaseMemory(table: Table): void {
  for (const rows of rowsOf(table)) rows.releaseIfEmpty();
}
