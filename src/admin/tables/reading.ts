/** Listings, in slices short enough not to hold up the peers. */
import { setImmediate as nextTurn } from "node:timers/promises";
import { NONE } from "../../table/rows.js";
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

function rowsPerSlice(view: TableView): number {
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
  const { rows } = view.table;
  const matches = view.matcher(filters);
  let left = limit;
  for (let row = Math.max(1, from); ;) {
    const nowMs = now();
    const entries = [];
    for (const end = Math.min(rows.end, row + rowsPerSlice(view)); row < end && left > 0; row++) {
      if (!rows.isUsed(row) || !matches(row, nowMs)) continue;
      entries.push(view.entry(row, nowMs));
      left--;
    }
    yield row < rows.end ? { entries, next: row } : { entries };
    if (row >= rows.end || left === 0) return;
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
  const { rows } = view.table;
  const size = Math.min(count, MAX_TOP);
  const best: { score: number; entry: EntryView }[] = [];
  let floor = -Infinity;
  const trim = (): void => {
    best.sort((a, b) => b.score - a.score).splice(size);
    if (best.length === size) floor = best.at(-1)?.score ?? Infinity;
  };
  for (let row = 1; row < rows.end;) {
    await nextTurn();
    const nowMs = now();
    for (let work = 0; row < rows.end && work < 2 * SLICE_VALUES; row++, work++) {
      if (!rows.isUsed(row) || view.endOf(row, nowMs) <= nowMs) continue;
      const score = Number(view.valueOf(row, column, nowMs));
      if (score <= floor) continue;
      work += 2 * (view.columns.length + 2);
      if (best.push({ score, entry: view.entry(row, nowMs) }) >= 2 * size) trim();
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
  const { table } = view;
  const logs = [
    table.changes,
    ...(table.kind === "summed" ? table.tags.channels.map(({ changes }) => changes) : []),
  ];
  const feeds = logs.map((log) => ({ log, cursor: log.open() }));
  return {
    read(nowMs) {
      const changed = new Set<number>();
      for (const { log, cursor } of feeds) {
        for (let left = rowsPerSlice(view); left > 0; left--) {
          const row = log.read(cursor);
          if (row === NONE) break;
          changed.add(row);
        }
      }
      return [...changed].filter((row) => matches(row, nowMs)).map((row) => view.entry(row, nowMs));
    },
    isCaughtUp: () => feeds.every(({ log, cursor }) => log.isCaughtUp(cursor)),
    close: () => feeds.forEach(({ log, cursor }) => log.close(cursor)),
  };
}
