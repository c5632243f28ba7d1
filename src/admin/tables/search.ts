/** One key, across all the tables that can hold it. */
import { escapeWord } from "../../protocol/text.js";
import type { Door, TableHandle } from "../../sync/index.js";
import { listTables, type NamedTable } from "./directory.js";
import { CommandError } from "./errors.js";
import { addressAdvice, holdsAddresses, isRange, keyIfAny } from "./keys.js";

export interface Place {
  /** With escapes. */
  readonly name: string;
  readonly table: TableHandle;
  readonly key: Buffer;
  readonly isHeld: boolean;
}

export function holds(door: Door, table: TableHandle, key: Buffer, nowMs: number): boolean {
  const reader = door.read(table);
  return reader.find(key) && reader.endMs(nowMs) > nowMs;
}

/** The tables of a pair are stored as one, which goes by the name that rules read: the cluster's. */
export function placesOf(door: Door, text: string, nowMs: number): Place[] {
  const rank = ({ role }: NamedTable): number => (role === "cluster" ? 0 : 1);
  const names = new Map<TableHandle, string>();
  for (const { name, stores } of listTables(door).sort((a, b) => rank(a) - rank(b)))
    for (const table of stores) if (!names.has(table)) names.set(table, escapeWord(name));
  return [...names]
    .flatMap(([table, name]) => {
      const key = keyIfAny(table.identity, text);
      return key ? [{ name, table, key, isHeld: holds(door, table, key, nowMs) }] : [];
    })
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** As `placesOf`, but "not found" would be a false answer about a range or a slip in an address. */
export function search(door: Door, text: string, nowMs: number): Place[] {
  const places = placesOf(door, text, nowMs);
  if (places.some(({ isHeld }) => isHeld)) return places;
  const mayBeAddress =
    isRange(text) || door.tables.some(({ identity }) => holdsAddresses(identity));
  const advice = mayBeAddress ? addressAdvice(text) : undefined;
  if (advice) throw new CommandError("BAD_REQUEST", advice);
  return places;
}

export function namesOf(places: readonly Place[]): string[] {
  return [...new Set(places.map(({ name }) => name))];
}
