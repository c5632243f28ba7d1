/**
 * The commands that the CLI, the text socket and HTTP share. Names and keys go in and come out with
 * the escapes of HAProxy's `show table`, so every result is plain, printable and ready for JSON.
 * What cannot be done as asked throws a `CommandError`.
 */
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Site } from "../cluster/site.js";
import type { Settings } from "../config/settings.js";
import { version } from "../manifest.js";
import type { Network } from "../peers/network.js";
import type { KeyType } from "../protocol/definition.js";
import { escapeText, escapeWord, toWireText } from "../protocol/text.js";
import type { Storage, StorageStats } from "../storage/storage.js";
import { Door, type Engine, type Role } from "../sync/index.js";
import { describePeers, describeRefused, type PeerView, type RefusedView } from "./peers.js";
import { describeSites, type SitesView } from "./sites.js";
import { describeStatus, type Status } from "./status/status.js";
import { columnsOf, type Value } from "./tables/columns.js";
import { findTable, listTables, type NamedTable } from "./tables/directory.js";
import { CommandError } from "./tables/errors.js";
import type { Filter } from "./tables/query.js";
import { pages, rankingColumn, top, watch, type Page } from "./tables/reading.js";
import { TableCommands, type Outcome, type Running } from "./tables/table-commands.js";
import { keyFor, TableView, type EntryView, type KeyDetail } from "./tables/view.js";

const WATCH_INTERVAL_MS = 50;

export interface Parts {
  readonly engine: Engine;
  readonly network: Pick<Network, "status" | "refusedCallers" | "wake">;
  readonly storage: Pick<Storage, "now" | "commit" | "stats">;
  readonly settings: Pick<Settings, "name" | "dataDir">;
  readonly site?: Site;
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
    fields: table ? columnsOf(door.read(table).cells()).map((column) => column.name) : [],
  };
}

export class Commands {
  /** For commands that live in modules of their own. */
  readonly running: Running;
  private readonly door: Door;
  private readonly tableCommands: TableCommands;
  private readonly startedMs: number;

  constructor(private readonly parts: Parts) {
    const { engine, network, storage, site } = parts;
    this.running = {
      engine,
      now: storage.now,
      wake: () => network.wake(),
      commit: () => storage.commit(),
      site,
    };
    this.door = new Door(engine);
    this.tableCommands = new TableCommands(this.running);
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
    const isStored = view.reader.find(keyFor(view.table, key));
    const nowMs = this.running.now();
    return isStored && view.reader.endMs(nowMs) > nowMs ? view.detail(nowMs) : undefined;
  }

  async set(
    table: string,
    key: string,
    data: Readonly<Record<string, Value>>,
    ttlMs?: number,
  ): Promise<Outcome & { expireMs: number }> {
    if (Object.keys(data).length === 0) throw new CommandError("BAD_REQUEST", "no field to set");
    return this.tableCommands.set(findTable(this.door, table), key, data, ttlMs);
  }

  /** Without a key, the whole table. */
  async clear(table: string, key?: string): Promise<Outcome> {
    return this.tableCommands.clear(findTable(this.door, table), key);
  }

  forget(peer: string): Promise<Pick<Outcome, "stored">> {
    return this.tableCommands.forget(peer);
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

  private view(name: string): TableView {
    return new TableView(this.door, findTable(this.door, name).stores[0]);
  }
}
