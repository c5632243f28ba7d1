/** Listings, in slices short enough not to hold up the peers. */
import { setImmediate as nextTurn } from "node:timers/promises";
import { findColumn, type Column } from "./columns.js";
import { CommandError } from "./errors.js";
import { MAX_TOP, type Filter } from "./query.js";
import type { EntryView, TableView } from "./view.js";

/** Values read per slice: about 2 ms of work, with what the caller makes of them. */
const SLICE_VALUES = 4096;

export interface Page {
  readonly entries: EntryView[];
  /** Where the next page begins; absent after the last. */
  readonly next?: number;
}

function keysPerSlice(view: TableView): number {
  return Math.ceil(SLICE_VALUES / (view.columns.length + 2));
}

/**
 * Yields the matching entries from the position `from` on, in no particular order, one page per turn
 * of the event loop. Pages may be empty. An entry that lives throughout appears exactly once.
 */
export async function* pages(
  view: TableView,
  filters: readonly Filter[],
  now: () => number,
  from = 1,
  limit = Infinity,
): AsyncGenerator<Page> {
  const { reader } = view;
  const matches = view.matcher(filters);
  reader.position = Math.max(1, from);
  for (let left = limit; ;) {
    const nowMs = now();
    const entries = [];
    const until = Math.min(reader.end, reader.position + keysPerSlice(view));
    while (left > 0 && reader.next(until)) {
      if (!matches(nowMs)) continue;
      entries.push(view.entry(nowMs));
      left--;
    }
    yield reader.position < reader.end ? { entries, next: reader.position } : { entries };
    if (reader.position >= reader.end || left === 0) return;
    await nextTurn();
  }
}

/** The field to rank by when none is named: requests if they are stored, else any count. */
export function rankingColumn({ columns }: TableView, field: string | undefined): Column {
  const column =
    field === undefined
      ? (columns.find(({ name }) => name === "http_req_rate") ??
        columns.find(({ name }) => name === "http_req_cnt") ??
        ["rate", "counter", "counter64", "gauge", "tag", "serverId"]
          .flatMap((kind) => columns.filter(({ cell }) => cell.kind === kind))
          .at(0))
      : findColumn(columns, field);
  if (column && column.cell.kind !== "serverKey") return column;
  throw new CommandError("BAD_REQUEST", "keys can be ranked only by a field that is a number");
}

/** The `count` entries with the largest values in the column, largest first. */
export async function top(
  view: TableView,
  column: Column,
  count: number,
  now: () => number,
): Promise<EntryView[]> {
  const { reader } = view;
  const size = Math.min(count, MAX_TOP);
  const best: { score: number; entry: EntryView }[] = [];
  let floor = -Infinity;
  const trim = (): void => {
    best.sort((a, b) => b.score - a.score).splice(size);
    if (best.length === size) floor = best.at(-1)?.score ?? Infinity;
  };
  while (reader.position < reader.end) {
    await nextTurn();
    const nowMs = now();
    for (
      let until = reader.position + 2 * SLICE_VALUES;
      reader.next(Math.min(until, reader.end));
    ) {
      if (reader.endMs(nowMs) <= nowMs) continue;
      const score = Number(reader.values.get(column.cell, nowMs));
      if (score <= floor) continue;
      until -= 2 * (view.columns.length + 2);
      if (best.push({ score, entry: view.entry(nowMs) }) >= 2 * size) trim();
    }
  }
  trim();
  return best.map(({ entry }) => entry);
}

export interface Watch {
  /** The next slice of entries that have changed, each as it is now. */
  read(nowMs: number): EntryView[];
  isCaughtUp(): boolean;
  close(): void;
}

/** Like a node, a watcher that falls behind costs no queue, and sees each key's latest state. */
export function watch(view: TableView, filters: readonly Filter[]): Watch {
  const matches = view.matcher(filters);
  const changes = view.reader.follow();
  return {
    ...changes,
    read(nowMs) {
      const entries: EntryView[] = [];
      changes.read(keysPerSlice(view), () => {
        if (matches(nowMs)) entries.push(view.entry(nowMs));
      });
      return entries;
    },
  };
}
