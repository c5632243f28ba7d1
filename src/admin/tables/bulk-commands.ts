/** `set` and `clear` for many keys, in slices short enough not to hold up the peers. */
import { setImmediate as nextTurn } from "node:timers/promises";
import { escapeWord, toWireText } from "../../protocol/text.js";
import { Door, type TableHandle } from "../../sync/index.js";
import type { Origin } from "../changes/origin.js";
import { printOf } from "../changes/prints.js";
import { findColumn } from "./columns.js";
import type { NamedTable } from "./directory.js";
import { CommandError } from "./errors.js";
import { readListedKey } from "./keys.js";
import { outcomeOf, type ClearOutcome, type Running, type SetOutcome } from "./outcome.js";
import { MAX_LIST_KEYS, type Filter } from "./query.js";
import { checkSetting, type Data } from "./setting.js";
import { alikeStores, emptied } from "./table-commands.js";
import { TableView } from "./view.js";

/** About 2 ms of work. */
const SLICE_KEYS = 500;

export interface KeyList {
  readonly keys: readonly string[];
  /** Told how much is done, from 0 to 1. */
  readonly onProgress?: (share: number) => void;
}

type Slice = readonly [table: TableHandle, keys: Buffer[]];

/** Yields the keys in slices, each key once, and only after all have proved good. */
async function* slicesOf(
  tables: readonly TableHandle[],
  { keys, onProgress }: KeyList,
): AsyncGenerator<Slice> {
  // As strings, which take a fraction of a buffer's memory.
  const checked = tables.map(() => new Set<string>());
  for (const [at, text] of keys.entries()) {
    const where = (): string => `nothing was changed: key ${at + 1} of the list`;
    for (const [index, { identity }] of tables.entries())
      checked[index].add(readListedKey(identity, text, where).toString("latin1"));
    if (at % SLICE_KEYS === 0) await nextTurn();
  }
  for (const [index, table] of tables.entries()) {
    const all = [...checked[index]];
    for (let at = 0; at < all.length; at += SLICE_KEYS) {
      onProgress?.((index + at / all.length) / tables.length);
      yield [table, all.slice(at, at + SLICE_KEYS).map((key) => Buffer.from(key, "latin1"))];
    }
  }
}

export class BulkCommands {
  private readonly door: Door;

  constructor(private readonly running: Running) {
    this.door = new Door(running.engine);
  }

  async set(
    named: NamedTable,
    list: KeyList,
    given: Data,
    ttlMs: number | undefined,
    origin: Origin,
  ): Promise<SetOutcome> {
    const { door, running } = this;
    const [table] = named.stores;
    const { columns } = new TableView(door, table);
    const { values, data, life, warnings } = checkSetting(named, columns, given, ttlMs);
    const { expireMs } = life;
    const name = escapeWord(named.name);
    const prints: number[] = [];
    const { evictions } = table;
    let mark = door.setAll(table, [], values, life, running.now());
    try {
      for await (const [, keys] of slicesOf([table], list)) {
        await this.turnFor(named, table);
        mark = door.setAll(table, keys, values, life, running.now());
        running.wake();
        for (const key of keys) prints.push(printOf(table, key));
      }
    } finally {
      const what = { tables: [name], data, expireMs, entries: prints.length };
      if (prints.length > 0)
        await running.logbook.record(
          origin,
          { command: "set", ...what },
          { stores: [table], prints },
        );
    }
    const evicted = table.evictions - evictions;
    if (evicted > 0)
      warnings.push(`${name} is at a cap, and lost ${evicted} of its entries to make room`);
    const written = prints.length;
    const outcome = await outcomeOf(running, mark, written);
    return { ...outcome, expireMs, written, ...(warnings.length > 0 && { warnings }) };
  }

  clear(named: NamedTable, list: KeyList, origin: Origin): Promise<ClearOutcome> {
    return this.clearAll(named, slicesOf(alikeStores(named), list), origin);
  }

  /** Of a pair, the filters see the sums. */
  clearWhere(named: NamedTable, filters: readonly Filter[], origin: Origin): Promise<ClearOutcome> {
    const { door, running } = this;
    const walks = named.stores.map((table) => {
      const view = new TableView(door, table);
      return { view, matches: view.matcher(filters) };
    });
    async function* matching(): AsyncGenerator<Slice> {
      for (const { view, matches } of walks) {
        const { reader, table } = view;
        while (reader.position < reader.end) {
          await nextTurn();
          const until = Math.min(reader.end, reader.position + SLICE_KEYS);
          const nowMs = running.now();
          const keys = [];
          while (reader.next(until)) if (matches(nowMs)) keys.push(Buffer.from(reader.key()));
          yield [table, keys];
        }
      }
    }
    const shown = filters.map(({ field, operator, value }) => {
      const { name } = findColumn(walks[0].view.columns, field);
      return `${name} ${operator} ${escapeWord(toWireText(String(value).slice(0, 80)))}`;
    });
    return this.clearAll(named, matching(), origin, shown);
  }

  private async clearAll(
    named: NamedTable,
    slices: AsyncIterable<Slice>,
    origin: Origin,
    filters?: string[],
  ): Promise<ClearOutcome> {
    const { door, running } = this;
    const { stores } = named;
    const tables = [escapeWord(named.name)];
    const prints: number[] = [];
    let [removed, cleared] = [0, 0];
    let mark = door.clearAll(stores[0], [], stores, running.now());
    let isDone = false;
    try {
      for await (const [table, keys] of slices) {
        this.checkStillThere(named, table);
        const nowMs = running.now();
        const reader = door.read(table);
        for (const key of keys) {
          if (!reader.find(key) || reader.endMs(nowMs) <= nowMs) continue;
          if (removed++ < MAX_LIST_KEYS) prints.push(printOf(table, key));
        }
        mark = door.clearAll(table, keys, stores, nowMs);
        cleared += keys.length;
        running.wake();
        await nextTurn();
      }
      isDone = true;
    } finally {
      const what = { command: "clear", tables, filters, entries: removed } as const;
      if (isDone || cleared > 0) await running.logbook.record(origin, what, { stores, prints });
    }
    const outcome = await outcomeOf(running, mark, cleared);
    return { ...outcome, removed, tables: removed > 0 ? tables : [] };
  }

  private async turnFor(named: NamedTable, table: TableHandle): Promise<void> {
    await nextTurn();
    await emptied(this.running, [table]);
    this.checkStillThere(named, table);
  }

  /** A table whose role changes is stored anew. */
  private checkStillThere({ name }: NamedTable, table: TableHandle): void {
    if (this.door.tables.includes(table)) return;
    throw new CommandError("CONFLICT", `${escapeWord(name)} changed midway: run the command again`);
  }
}
