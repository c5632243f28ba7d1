/**
 * The limit on the memory of all tables together. A table keeps the memory of its entries that have
 * ended, for new ones, until it is empty. At the limit it makes room by evicting, as at its own cap.
 */
import type { Rows } from "../../table/rows.js";
import type { SharedTable } from "./shared-table.js";
import type { SummedTable } from "./summed-table.js";

type Table = SharedTable | SummedTable;

/** A row's share of its index and its heap. */
const BYTES_BESIDE_ROW = 28;

/** Kept for the small tables, so that a flood of one table pushes no ban out of another. */
const RESERVE = 0.2;

/** The most that a value takes in a row: a rate's two counts and start, or a tag with its author. */
const BYTES_PER_VALUE = 24;

/** Per call and table. */
const SHED_ROWS = 2048;

function rowsOf(table: Table): Rows[] {
  const own = table.kind === "shared" ? [table.rows] : [table.rows, table.parts.rows];
  return [...own, table.history.rows, ...(table.clears ? [table.clears.rows] : [])];
}

function bytesOf(rows: Rows): number {
  return rows.sizeBytes + rows.end * BYTES_BESIDE_ROW;
}

export function memoryOf(table: Table): number {
  const parts = table.kind === "summed" ? bytesOf(table.parts.rows) : 0;
  const clears = table.clears ? bytesOf(table.clears.rows) : 0;
  return bytesOf(table.rows) + parts + clears + bytesOf(table.history.rows);
}

export function memoryOfAll(tables: readonly Table[]): number {
  let totalBytes = 0;
  for (const table of tables) totalBytes += memoryOf(table);
  return totalBytes;
}

/** About what it takes to give each of the table's rows that many more values. */
export function bytesToWiden(table: Table, values: number): number {
  const parts = table.kind === "summed" ? table.parts.rows.end : 0;
  return (table.rows.end + parts) * values * BYTES_PER_VALUE;
}

/** Says which tables may take more memory. */
export function shareMemory(tables: readonly Table[], limitBytes: number, nowMs: number): void {
  const totalBytes = memoryOfAll(tables);
  const isShort = totalBytes >= (1 - RESERVE) * limitBytes;
  const smallBytes = (RESERVE * limitBytes) / tables.length;
  for (const table of tables) table.mayGrow = !isShort || memoryOf(table) < smallBytes;
  // A long key that takes the row of a short one still takes more memory.
  let excessBytes = totalBytes - (1 - RESERVE / 2) * limitBytes;
  for (let i = 0; i < tables.length && excessBytes > 0; i++) {
    const { rows, mayGrow } = tables[i];
    for (let left = SHED_ROWS; left > 0 && excessBytes > 0 && !mayGrow; left--) {
      const before = rows.outsideBytes;
      // A few long keys fit in the reserve. To reach them, every key that ends sooner would have to go.
      if (before <= smallBytes / 2) break;
      tables[i].evictOne(nowMs);
      excessBytes -= before - rows.outsideBytes;
    }
  }
}

/** Gives back what an empty table holds. */
export function releaseMemory(table: Table): void {
  for (const rows of rowsOf(table)) rows.releaseIfEmpty();
}
