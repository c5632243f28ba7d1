/**
 * A mark is 32 bits that stand for what somebody has set, as opposed to counted: a tag's value, or
 * that a `gpc` is above 0, which is how many rules ban. Marks are stored, so these sums never change.
 */
import type { DataType } from "../../protocol/data-types.js";
import type { Entry } from "../../protocol/entry.js";
import type { Rows } from "../../table/rows.js";
import { isTagKind, type Cell } from "./layout.js";
import type { Slot } from "./projection.js";
import type { ServerNames } from "./server-names.js";

/** Nothing is set. */
export const EMPTY = 0;

export function mix(hash: number, word: number): number {
  const mixed = Math.imul(hash ^ word, 0x9e37_79b1);
  return Math.imul(mixed ^ (mixed >>> 15), 0x85eb_ca6b) ^ (mixed >>> 13);
}

export function hashText(text: string): number {
  let hash = 0;
  for (let at = 0; at < text.length; at++) hash = mix(hash + 1, text.charCodeAt(at));
  return hash;
}

/** Tells the cells of a table apart. */
export function placeOf({ type, element }: Cell): number {
  return 1 + type.bit + 32 * element;
}

/** A server goes by its ID where it has one, since HAProxy sometimes loses a name on the way out. */
export function markOfTag(value: number, name: string): number {
  return value === 0 ? hashText(name) : value | 0;
}

export function isMarked({ kind, name }: DataType): boolean {
  return isTagKind(kind) || (kind === "counter" && name.startsWith("gpc"));
}

/** Whether it counts traffic, and no rule can lower it. */
export function isTally(type: DataType): boolean {
  return type.kind !== "gauge" && !isMarked(type);
}

/** Works out the mark of a shared table's whole entry, from the cells given. */
export class EntryMarks {
  readonly isNeeded: boolean;
  private readonly slots: readonly Slot[];
  private readonly places: readonly number[];
  /** Of a table that has `server_key` and no `server_id`. */
  private readonly nameColumn: number | undefined;

  constructor(
    private readonly rows: Rows,
    slots: readonly Slot[],
    private readonly names: ServerNames,
  ) {
    this.isNeeded = slots.some(({ type }) => isMarked(type));
    this.slots = slots.filter((slot) => isMarked(slot.type) && slot.kind !== "serverKey");
    this.places = this.slots.map((slot) => mix(0, placeOf(slot)));
    const hasId = slots.some(({ kind }) => kind === "serverId");
    this.nameColumn = hasId ? undefined : slots.find(({ kind }) => kind === "serverKey")?.column;
  }

  ofEntry({ values, serverKey }: Entry): number {
    let mark = this.nameColumn === undefined ? EMPTY : hashText(serverKey ?? "");
    for (let i = 0; i < this.slots.length; i++) mark ^= this.share(i, values[this.slots[i].word]);
    return mark;
  }

  ofRow(row: number): number {
    const { rows, slots, nameColumn } = this;
    let mark = EMPTY;
    if (nameColumn !== undefined) mark = hashText(this.names.nameOf(rows.get(row, nameColumn)));
    for (let i = 0; i < slots.length; i++) mark ^= this.share(i, rows.get(row, slots[i].column));
    return mark;
  }

  /** As comparing the two marks, without working them out. */
  areSame(entry: Entry, row: number): boolean {
    const { rows, slots } = this;
    if (this.nameColumn !== undefined) return this.ofEntry(entry) === this.ofRow(row);
    for (let i = 0; i < slots.length; i++) {
      const value = entry.values[slots[i].word];
      const held = rows.get(row, slots[i].column);
      if (value !== held && (value === 0 || held === 0 || slots[i].kind !== "counter"))
        return false;
    }
    return true;
  }

  private share(at: number, value: number): number {
    if (value === 0) return EMPTY;
    return mix(this.places[at], this.slots[at].kind === "counter" ? 1 : value);
  }
}
