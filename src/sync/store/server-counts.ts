/**
 * How many of a table's keys are assigned to each server. It reads the change log like any node, so
 * it adds nothing to an update's way, and exists only while someone wants the counts.
 */
import type { ChangeLog, Cursor } from "../../table/change-log.js";
import { NONE, type Rows } from "../../table/rows.js";
import { NO_NAME, type ServerNames } from "../values/server-names.js";

const PAGE_BITS = 12;
const PAGE_MASK = (1 << PAGE_BITS) - 1;

export class ServerCounts {
  private readonly cursor: Cursor;
  /** The name under which each row is counted. In pages, so that growing takes no copy. */
  private readonly counted: (Uint32Array | undefined)[] = [];
  private readonly counts = new Map<number, number>();
  private readonly changed = new Set<number>();
  /** Reads until every row that was there at first has had one. */
  private firstReads: number;

  /** `log` has every change of the name in `column`. */
  constructor(
    private readonly rows: Rows,
    private readonly column: number,
    private readonly log: ChangeLog,
    private readonly names: ServerNames,
  ) {
    this.cursor = log.openAtStart();
    this.firstReads = rows.end;
  }

  /** Until then, the counts are too low. */
  get isComplete(): boolean {
    return this.firstReads <= 0;
  }

  /** How many servers `takeChanged` has waiting. It gives the oldest first. */
  get changedCount(): number {
    return this.changed.size;
  }

  /** Takes in at most `budget` rows, and returns how many it did. */
  read(budget: number): number {
    let count = 0;
    for (; count < budget; count++) {
      const row = this.log.read(this.cursor);
      if (row === NONE) break;
      this.assign(row, this.rows.get(row, this.column));
    }
    this.firstReads = count < budget ? 0 : this.firstReads - count;
    return count;
  }

  /** Must be called before a row is freed. */
  removed(row: number): void {
    this.assign(row, NO_NAME);
  }

  /** Calls back with up to `budget` servers whose counts have changed, and returns with how many. */
  takeChanged(budget: number, visit: (server: string, count: number) => void): number {
    let taken = 0;
    for (const name of this.changed) {
      if (taken === budget) break;
      taken++;
      this.changed.delete(name);
      visit(this.names.nameOf(name), this.counts.get(name) ?? 0);
    }
    return taken;
  }

  close(): void {
    this.log.close(this.cursor);
  }

  private assign(row: number, name: number): void {
    const before = this.counted[row >>> PAGE_BITS]?.[row & PAGE_MASK] ?? NO_NAME;
    if (name === before) return;
    (this.counted[row >>> PAGE_BITS] ??= new Uint32Array(1 << PAGE_BITS))[row & PAGE_MASK] = name;
    this.add(before, -1);
    this.add(name, 1);
  }

  private add(name: number, amount: number): void {
    if (name === NO_NAME) return;
    const count = (this.counts.get(name) ?? 0) + amount;
    if (count > 0) this.counts.set(name, count);
    else this.counts.delete(name);
    this.changed.add(name);
  }
}
