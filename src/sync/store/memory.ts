/**
 * The limit on the memory of all tables together. As it comes near, large tables stop growing and
 * evict as at their own caps, except that bans and assignments get some of what is left.
 */
import type { Rows } from "../../table/rows.js";
import type { SharedTable } from "./shared-table.js";
import type { SummedTable } from "./summed-table.js";

type Table = SharedTable | SummedTable;

/** A row's share of its index and its heap. */
const BYTES_BESIDE_ROW = 28;

/** Shares of the limit. From here large tables stop growing, and the rest is for the small ones. */
const SHORT = 0.8;
/** Light keys are shed, so that their memory can go to other tables. */
const SHEDDING = 0.85;
/** No large table grows, whatever it holds. */
const TIGHT = 0.9;

const LIGHT_WEIGHT = 2;

/** The most that a value takes in a row: a rate's two counts and start, or a tag with its author. */
const BYTES_PER_VALUE = 24;

/** Per call and table. */
const SHED_ROWS = 2048;

function rowsOf(table: Table): Rows[] {
  const own = table.kind === "shared" ? [table.rows] : [table.rows, table.parts.rows];
  return [...own, table.history.rows, ...(table.clears ? [table.clears.rows] : [])];
}

function bytesOf(rows: Rows): number {
  return rows.sizeBytes + (rows.held + 1) * BYTES_BESIDE_ROW;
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
  const parts = table.kind === "summed" ? table.parts.rows.held : 0;
  return (table.rows.held + parts) * values * BYTES_PER_VALUE;
}

function limitedRowsOf(table: Table): Rows {
  return table.kind === "shared" ? table.rows : table.parts.rows;
}

/** Says which tables may take more memory. */
export function shareMemory(tables: readonly Table[], limitBytes: number, nowMs: number): void {
  const totalBytes = memoryOfAll(tables);
  const smallBytes = totalBytes < limitBytes ? ((1 - SHORT) * limitBytes) / tables.length : 0;
  for (const table of tables) {
    const { room } = table;
    const mayGrow = totalBytes < SHORT * limitBytes || memoryOf(table) < smallBytes;
    room.rows = mayGrow ? Infinity : Math.min(room.rows, Math.max(1, limitedRowsOf(table).held));
    room.sparesMarks = totalBytes < TIGHT * limitBytes;
  }
  // A long key that takes the row of a short one still takes more memory.
  let excessBytes = totalBytes - TIGHT * limitBytes;
  for (let i = 0; i < tables.length && excessBytes > 0; i++) {
    const { rows, room } = tables[i];
    for (let left = SHED_ROWS; left > 0 && excessBytes > 0 && room.rows < Infinity; left--) {
      const before = rows.outsideBytes;
      // A few long keys fit in the reserve. To reach them, every key that ends sooner would have to go.
      if (before <= ((1 - SHORT) * limitBytes) / tables.length / 2) break;
      tables[i].shed(Infinity, nowMs);
      excessBytes -= before - rows.outsideBytes;
    }
  }
}

/** Gives back what tables no longer use. To be called several times a second. */
export function releaseMemory(tables: readonly Table[], limitBytes: number, nowMs: number): void {
  let left = memoryOfAll(tables) >= SHEDDING * limitBytes ? SHED_ROWS : 0;
  for (const table of tables) {
    const { room } = table;
    for (; left > 0 && room.rows < Infinity && table.shed(LIGHT_WEIGHT, nowMs); left--)
      room.rows = Math.max(1, limitedRowsOf(table).count);
    for (const rows of rowsOf(table)) rows.release();
  }
}
