/**
 * Protects stored rows from a node that may have lost its tables, from the start of a connection
 * until it acknowledges their restore. It also knows which rows the node holds already: writing
 * those again would undo what the node has counted since it reported them.
 */
import { Bitset } from "../../table/bitset.js";
import { NONE, Scan, type Rows } from "../../table/rows.js";

export class Guard {
  private readonly held = new Bitset();
  private scan: Scan | undefined;

  constructor(private readonly rows: Rows) {}

  get hasBegun(): boolean {
    return this.scan !== undefined;
  }

  /** Once the restore has begun it may have passed a held row, so that row is on its own. */
  protects(row: number): boolean {
    return !this.hasBegun || !this.held.has(row);
  }

  holds(row: number): boolean {
    return this.held.has(row);
  }

  note(row: number, isHeld: boolean): void {
    if (isHeld) this.held.add(row);
    else this.held.delete(row);
  }

  get isDone(): boolean {
    return this.scan?.isDone ?? false;
  }

  /** One step of the restore: a row that the node may lack, or `NONE`. */
  next(): number {
    this.scan ??= new Scan(this.rows);
    const row = this.scan.next();
    return this.held.has(row) ? NONE : row;
  }
}
