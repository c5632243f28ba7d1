/**
 * Rows that were new here and came in another sidecar's answer. Every sidecar has had that answer,
 * so to publish them as changes would send a second copy of what no connected node speaks for.
 */
import type { ChangeLog } from "../table/change-log.js";
import type { SharedTable } from "../sync/store/shared-table.js";
import type { SummedTable } from "../sync/store/summed-table.js";

/** For each log. Further rows are published. */
const MAX_ROWS = 100_000;

export class Hearsay {
  /** Each row that the publisher has yet to read, and a number that moves if the row changes. */
  private readonly states = new WeakMap<ChangeLog, Map<number, number>>();

  add(log: ChangeLog, row: number, state: number): void {
    const states = this.states.getOrInsertComputed(log, () => new Map<number, number>());
    if (states.size < MAX_ROWS) states.set(row, state);
  }

  /** Whether the row is still as it came. It is then forgotten. */
  take(log: ChangeLog, row: number, state: number): boolean {
    const states = this.states.get(log);
    const known = states?.get(row);
    return known !== undefined && states?.delete(row) === true && known === state;
  }

  /** The publisher has read all of the log. */
  drop(log: ChangeLog): void {
    this.states.delete(log);
  }
}

export function entryState(table: SharedTable, row: number): number {
  return table.versions.get(row) + table.ends.get(row) + table.originOf(row);
}

export function partState({ parts }: SummedTable, part: number): number {
  return parts.versions.get(part) + parts.endOf(part);
}

export function tagsState({ tags }: SummedTable, key: number): number {
  return tags.all.reduce((sum, { versions }) => sum + versions.get(key), 0);
}
