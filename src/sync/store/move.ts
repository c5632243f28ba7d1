import type { KeySlice } from "../../table/key-index.js";
import type { SharedTable } from "./shared-table.js";
import type { SummedTable } from "./summed-table.js";

/** The entries of a table that was shared, on their way into a summed one. */
export interface Move {
  /** It has left the catalog, and only the disk still follows it. */
  readonly from: SharedTable;
  readonly to: SummedTable;
  readonly isDone: boolean;
  /** Moves at most `budget` rows, and returns how much of that is left. */
  work(budget: number, nowMs?: number): number;
  /** Moves a key out of turn. Comes before anything is decided from its part, or the lack of one. */
  take(key: KeySlice, nowMs: number): void;
  /** The same before a clear: the key is not moved again after a crash. */
  takeForGood(key: KeySlice, nowMs: number): void;
}
