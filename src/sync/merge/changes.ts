/** Carries out a change that has won, whoever made it, and remembers the value that it replaces. */
import type { KeySlice } from "../../table/key-index.js";
import { NONE } from "../../table/rows.js";
import { SELF, type FleetNode } from "../fleet/fleet.js";
import { NO_NAME } from "../values/server-names.js";
import type { Context } from "../store/context.js";
import type { SharedTable } from "../store/shared-table.js";
import type { SummedTable } from "../store/summed-table.js";
import type { Tag } from "../store/tags.js";
import { EMPTY, markOfTag, placeOf } from "../values/marks.js";
import { ANY_NODE, Pasts, WHOLE_ENTRY } from "./pasts.js";

/** A node's first lesson can bring any number of late entries at once. */
const MAX_LATE_RECORDS = 65_536;

const ending: KeySlice = { keyBytes: new Uint8Array(0), keyStart: 0, keyLength: 0 };

export interface TagChange {
  readonly value: number;
  readonly name: number;
  readonly author: number;
  readonly version: number;
  readonly atMs: number;
}

/** `except` is the ID of a node that no longer has the old value and is not about to be sent it. */
export function changeTag(
  table: SummedTable,
  key: KeySlice,
  row: number,
  tag: Tag,
  { value, name, author, version, atMs }: TagChange,
  context: Context,
  except = 0,
): void {
  const { tags } = table;
  const isSame = value === tags.valueOf(row, tag) && name === tags.nameOf(row, tag);
  if (!isSame) replaceTag(table, key, row, tag, context, except);
  tags.resend(row, tag.channel);
  if (!isSame || tags.authorOf(row, tag) === 0) tags.write(row, tag, value, name, author, atMs);
  tag.versions.set(row, version);
}

/** Lifts the tags that an operator gave a lifetime. They are in the operator's part, which is ending. */
export function endTimedTags(
  table: SummedTable,
  part: number,
  context: Context,
  atMs: number,
): void {
  const { tags, parts } = table;
  const row = parts.keyOf(part);
  for (const tag of tags.all) {
    if (!tags.hasIn(part, tag) || !tags.isCurrentIn(part, row, tag)) continue;
    table.index.readKey(row, ending);
    // Any change since the ban beats its end, and every site comes to the same version.
    const version = tag.versions.get(row) + 1;
    changeTag(
      table,
      ending,
      row,
      tag,
      { value: 0, name: NO_NAME, author: SELF, version, atMs },
      context,
    );
  }
}

/** For a tag that a node has set anew, which no longer ends with the operator's part. */
export function untimeTag(table: SummedTable, row: number, tag: Tag, nowMs: number): void {
  const { tags, parts } = table;
  const part = parts.find(row, SELF);
  if (part === NONE || !tags.hasAnyIn(part)) return;
  tags.writeIn(part, tag, 0, NO_NAME);
  parts.commit(part, parts.holdingOf(SELF), parts.endOf(part), nowMs);
}

/**
 * For a tag of a key that is cleared. The nodes' parts lose their values, so what each had is noted
 * too. `stands`: the tag was set after the clear.
 */
export function retireTag(
  table: SummedTable,
  key: KeySlice,
  row: number,
  tag: Tag,
  stands: boolean,
  context: Context,
): void {
  const { parts, tags } = table;
  if (!stands) replaceTag(table, key, row, tag, context, 0);
  for (let part = parts.firstOf(row); part !== NONE; part = parts.after(part)) {
    if (stands && tags.isCurrentIn(part, row, tag)) continue;
    const mark = markIn(table, part, tag, context);
    const node = context.fleet.withId(parts.nodeOf(part));
    if (node && mark !== EMPTY) pastsOf(table, tag, context).add(key, mark, node, 0);
  }
}

/** For the part of a node that is forgotten. Should it return, what it had set is no change. */
export function retirePart(
  table: SummedTable,
  part: number,
  node: FleetNode,
  context: Context,
): void {
  const { tags, parts } = table;
  const row = parts.keyOf(part);
  for (const tag of tags.all) {
    const isCopy = tags.isCurrentIn(part, row, tag) && tags.authorOf(row, tag) !== node.id;
    if (!tags.hasIn(part, tag) || isCopy) continue;
    table.index.readKey(row, ending);
    const mark = markIn(table, part, tag, context);
    pastsOf(table, tag, context).add(ending, mark, node, 0);
  }
}

/** Must come before a shared entry is given another mark, or is cleared. */
export function replaceEntry(
  table: SharedTable,
  key: KeySlice,
  row: number,
  context: Context,
  except = 0,
): void {
  const pasts = new Pasts(table.history, WHOLE_ENTRY, context);
  pasts.add(key, table.marks.ofRow(row), ANY_NODE, table.versions.get(row), except);
}

/** Must come before a shared entry keeps its mark under a later version. */
export function redateEntry(
  table: SharedTable,
  key: KeySlice,
  row: number,
  context: Context,
): void {
  // A site of an earlier release does this with every touch, which is too often to remember.
  if (context.fleet.hasOlderSite) context.fleet.stamp++;
  else
    new Pasts(table.history, WHOLE_ENTRY, context).addSome(key, ANY_NODE, table.versions.get(row));
}

/**
 * For a new shared entry with a mark. Its version tells which nodes have been sent it, unless it
 * arrived later than it was made.
 */
export function beginEntry(
  table: SharedTable,
  key: KeySlice,
  isLate: boolean,
  author: number,
  context: Context,
): void {
  if (isLate && table.history.rows.count < MAX_LATE_RECORDS) {
    new Pasts(table.history, WHOLE_ENTRY, context).add(key, EMPTY, ANY_NODE, 0, author);
  } else if (table.versions.hasColumn) {
    context.fleet.stamp++;
  }
}

function replaceTag(
  table: SummedTable,
  key: KeySlice,
  row: number,
  tag: Tag,
  context: Context,
  except: number,
): void {
  const { tags } = table;
  // An element that was never set is still sent, as 0, if a later one of its array was.
  if (tags.setLength(row, tag.channel) <= tag.cell.element) {
    // So is any by a clear, and a node that has only those zeros has lifted nothing.
    const clearVersion = table.clears?.versionOf(key);
    if (clearVersion) pastsOf(table, tag, context).add(key, EMPTY, ANY_NODE, clearVersion, except);
    return;
  }
  const mark = markOfTag(tags.valueOf(row, tag), context.names.nameOf(tags.nameOf(row, tag)));
  const version = tags.changedAtMs(row, tag) + context.clock.offsetMs;
  const pasts = pastsOf(table, tag, context);
  pasts.add(key, mark, ANY_NODE, version, except);
  // A node that made a lift has it for sure, however little we know of what it was sent.
  const author = context.fleet.withId(tags.authorOf(row, tag));
  if (mark === EMPTY && author && !author.isConnected && author.id !== except)
    pasts.add(key, mark, author, 0);
}

function pastsOf(table: SummedTable, tag: Tag, context: Context): Pasts {
  return new Pasts(table.history, placeOf(tag.cell), context);
}

function markIn({ tags }: SummedTable, part: number, tag: Tag, { names }: Context): number {
  return markOfTag(tags.valueIn(part, tag), names.nameOf(tags.nameIn(part, tag)));
}
