/**
 * The commands that the CLI, the text socket and HTTP share. Names and keys go in and come out with
 * the escapes of HAProxy's `show table`, so every result is plain, printable and ready for JSON.
 * What cannot be done as asked throws a `CommandError`.
 */
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Site } from "../cluster/site.js";
import type { Settings } from "../config/settings.js";
import type { History } from "../history/history.js";
import { version } from "../manifest.js";
import type { Network } from "../peers/network.js";
import type { KeyType } from "../protocol/definition.js";
import { escapeText, escapeWord, toWireText, unescapeText } from "../protocol/text.js";
import type { Storage, StorageStats } from "../storage/storage.js";
import { Door, type Engine, type Role, type TableHandle } from "../sync/index.js";
import type { RecordedChange } from "./changes/change.js";
import { Logbook } from "./changes/logbook.js";
import type { Origin } from "./changes/origin.js";
import { describeHistory, type HistoryQuestion, type HistoryView } from "./history.js";
import { describePeers, describeRefused, type PeerView, type RefusedView } from "./peers.js";
import { describeSites, type SitesView } from "./sites.js";
import { describeStatus, type Status } from "./status/status.js";
import { BulkCommands, type KeyList } from "./tables/bulk-commands.js";
import { findTable, listTables, type NamedTable } from "./tables/directory.js";
import { CommandError } from "./tables/errors.js";
import { readKey } from "./tables/keys.js";
import type { ClearOutcome, Outcome, Running, SetOutcome } from "./tables/outcome.js";
import type { Filter } from "./tables/query.js";
import { pages, rankingColumn, top, watch, type Page } from "./tables/reading.js";
import { namesOf, search } from "./tables/search.js";
import type { Data } from "./tables/setting.js";
import { TableCommands } from "./tables/table-commands.js";
import { TableView, type EntryView, type KeyDetail } from "./tables/view.js";

const WATCH_INTERVAL_MS = 50;

export interface Parts {
  readonly engine: Engine;
  readonly network: Pick<Network, "status" | "refusedCallers" | "wake">;
  readonly storage: Pick<Storage, "now" | "commit" | "stats">;
  readonly settings: Pick<Settings, "name" | "dataDir">;
  readonly site?: Site;
  readonly logbook?: Logbook;
  readonly history?: History;
}

export interface Info {
  readonly name: string;
  readonly version: string;
  readonly pid: number;
  readonly uptimeMs: number;
  readonly memoryBytes: number;
  readonly dataDir: string;
  readonly peers: { readonly known: number; readonly connected: number; readonly inSync: number };
  readonly tables: number;
  /** A key of a local table and its cluster tables counts once. */
  readonly entries: number;
  readonly mismatches: number;
  readonly storage: StorageStats;
}

export interface TableSummary {
  readonly name: string;
  readonly role: Role;
  /** Absent for an ignored table, as are `keySize` and `maxEntries`. */
  readonly keyType?: KeyType;
  readonly keySize?: number;
  /** 0 for never. */
  readonly expireMs: number;
  readonly entries: number;
  readonly maxEntries?: number;
  /** The names in each entry's `data`. */
  readonly fields: string[];
}

export interface Ranking {
  readonly field: string;
  readonly entries: EntryView[];
}

export interface Found {
  /** Those that hold the key. A pair is here once. */
  readonly tables: { table: string; fields: string[]; entry: KeyDetail }[];
  /** All that could. */
  readonly searched: string[];
}

function summarise(door: Door, { name, role, expireMs, stores }: NamedTable): TableSummary {
  const table = stores.at(0);
  return {
    name: escapeWord(name),
    role,
    keyType: table?.identity.keyType,
    keySize: table?.identity.keySize,
    expireMs,
    entries: table?.size ?? 0,
    maxEntries: table?.maxEntries,
    fields: table ? new TableView(door, table).columns.map((column) => column.name) : [],
  };
}

export class Commands {
  /** For commands that live in modules of their own. */
  readonly running: Running;
  private readonly door: Door;
  private readonly tableCommands: TableCommands;
  private readonly bulkCommands: BulkCommands;
  private readonly startedMs: number;

  constructor(private readonly parts: Parts) {
    const { engine, network, storage, site } = parts;
    this.running = {
      engine,
      now: storage.now,
      wake: () => network.wake(),
      commit: () => storage.commit(),
      site,
      logbook: parts.logbook ?? new Logbook(),
    };
    this.door = new Door(engine);
    this.tableCommands = new TableCommands(this.running);
    this.bulkCommands = new BulkCommands(this.running);
    this.startedMs = storage.now();
  }

  info(): Info {
    const { door } = this;
    const { storage, settings } = this.parts;
    const peers = this.peers();
    return {
      name: escapeWord(settings.name),
      version,
      pid: process.pid,
      uptimeMs: storage.now() - this.startedMs,
      memoryBytes: process.memoryUsage.rss(),
      dataDir: escapeText(toWireText(settings.dataDir)),
      peers: {
        known: peers.length,
        connected: peers.filter(({ status }) => status === "ESTA").length,
        inSync: peers.filter(({ inSync }) => inSync).length,
      },
      tables: listTables(door).length,
      entries: door.tables.reduce((sum, { size }) => sum + size, 0),
      mismatches: door.mismatches.length,
      storage: storage.stats,
    };
  }

  status(): Status {
    return describeStatus(this.parts);
  }

  peers(): PeerView[] {
    const { network, storage } = this.parts;
    return describePeers(this.door, network.status(), storage.now());
  }

  peer(written: string): PeerView {
    const wanted = escapeWord(unescapeText(written) ?? toWireText(written));
    const peer = this.peers().find(({ name }) => name === wanted);
    if (peer) return peer;
    throw new CommandError("NOT_FOUND", `no peer ${wanted} is known`);
  }

  refused(): RefusedView[] {
    return describeRefused(this.parts.network.refusedCallers());
  }

  sites(): SitesView {
    return describeSites(this.parts.site, this.running.now());
  }

  tables(): TableSummary[] {
    return listTables(this.door).map((named) => summarise(this.door, named));
  }

  table(name: string): TableSummary {
    return summarise(this.door, findTable(this.door, name));
  }

  /** All matching entries, a slice per turn of the event loop. Slices may be empty. */
  async *entries(table: string, filters: readonly Filter[] = []): AsyncGenerator<EntryView[]> {
    for await (const page of pages(this.view(table), filters, this.running.now)) yield page.entries;
  }

  /** Up to `limit` matching entries. `from` is the `next` of the page before. */
  async page(
    table: string,
    filters: readonly Filter[],
    limit: number,
    from?: number,
  ): Promise<Page> {
    const entries: EntryView[] = [];
    let next: number | undefined;
    for await (const page of pages(this.view(table), filters, this.running.now, from, limit)) {
      entries.push(...page.entries);
      ({ next } = page);
    }
    return { entries, next };
  }

  /** `undefined` if the table does not hold the key. */
  key(table: string, key: string): KeyDetail | undefined {
    const view = this.view(table);
    const isStored = view.reader.find(readKey(view.table.identity, key));
    const nowMs = this.running.now();
    return isStored && view.reader.endMs(nowMs) > nowMs ? view.detail(nowMs) : undefined;
  }

  /** As `key`, with the reason that an operator gave, which takes a search of the record. */
  explain(table: string, key: string): KeyDetail | undefined {
    const entry = this.key(table, key);
    const [store] = findTable(this.door, table).stores;
    return entry && this.withReason(store, readKey(store.identity, key), entry);
  }

  /** The key in every table that can hold it. */
  findKey(text: string): Found {
    const nowMs = this.running.now();
    const places = search(this.door, text, nowMs);
    const tables = places.flatMap(({ name, table, key, isHeld }) => {
      const view = new TableView(this.door, table);
      if (!isHeld || !view.reader.find(key)) return [];
      const entry = this.withReason(table, key, view.detail(nowMs));
      return [{ table: name, fields: view.columns.map((column) => column.name), entry }];
    });
    return { tables, searched: namesOf(places) };
  }

  history(table: string, question: HistoryQuestion): Promise<HistoryView> {
    return describeHistory(this.door, this.parts.history, table, question);
  }

  /** The latest first. */
  changes(count: number): RecordedChange[] {
    return this.running.logbook.latest(count);
  }

  async set(
    table: string,
    key: string,
    data: Data,
    ttlMs?: number,
    origin?: Origin,
  ): Promise<SetOutcome> {
    return this.tableCommands.set(findTable(this.door, table), key, data, ttlMs, origin);
  }

  /** A bad key is named, and changes nothing. */
  async setList(
    table: string,
    list: KeyList,
    data: Data,
    ttlMs: number | undefined,
    origin: Origin,
  ): Promise<SetOutcome> {
    return this.bulkCommands.set(findTable(this.door, table), list, data, ttlMs, origin);
  }

  /** Without a key, the whole table. */
  async clear(table: string, key?: string, origin?: Origin): Promise<ClearOutcome> {
    return this.tableCommands.clear(findTable(this.door, table), key, origin);
  }

  async clearList(table: string, list: KeyList, origin: Origin): Promise<ClearOutcome> {
    return this.bulkCommands.clear(findTable(this.door, table), list, origin);
  }

  async clearWhere(
    table: string,
    filters: readonly Filter[],
    origin: Origin,
  ): Promise<ClearOutcome> {
    return this.bulkCommands.clearWhere(findTable(this.door, table), filters, origin);
  }

  /** From every table that can hold it. */
  clearKey(key: string, origin: Origin): Promise<ClearOutcome> {
    return this.tableCommands.clearKey(key, origin);
  }

  forget(peer: string, origin?: Origin): Promise<Pick<Outcome, "stored">> {
    return this.tableCommands.forget(peer, origin);
  }

  /** The heaviest keys first. */
  async top(table: string, count: number, field?: string): Promise<Ranking> {
    const view = this.view(table);
    const column = rankingColumn(view, field);
    return { field: column.name, entries: await top(view, column, count, this.running.now) };
  }

  /** Entries as they change, until the caller stops. While none do, it yields empty slices. */
  async *watch(table: string, filters: readonly Filter[] = []): AsyncGenerator<EntryView[]> {
    for (;;) {
      const view = this.view(table);
      const changes = watch(view, filters);
      try {
        // A table whose role changes is stored anew.
        while (this.door.tables.includes(view.table)) {
          const entries = changes.read(this.running.now());
          yield entries;
          await (changes.isCaughtUp() ? sleep(WATCH_INTERVAL_MS) : nextTurn());
        }
      } finally {
        changes.close();
      }
    }
  }

  private withReason(table: TableHandle, key: Buffer, entry: KeyDetail): KeyDetail {
    const reason = this.running.logbook.reasonFor(table, key, entry);
    return reason ? { ...entry, reason } : entry;
  }

  private view(name: string): TableView {
    return new TableView(this.door, findTable(this.door, name).stores[0]);
  }
}
