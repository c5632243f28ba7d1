/** `set`, `clear` and `forget`: changes that an operator makes for the whole fleet. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Site } from "../../cluster/site.js";
import { escapeWord, unescapeText } from "../../protocol/text.js";
import type { Table } from "../../sync/store/catalog.js";
import type { Engine } from "../../sync/engine.js";
import { SELF, type FleetNode } from "../../sync/fleet/fleet.js";
import { isTagKind } from "../../sync/values/layout.js";
import { lifeOf } from "../../sync/values/lifetime.js";
import type { SharedTable } from "../../sync/store/shared-table.js";
import type { SummedTable } from "../../sync/store/summed-table.js";
import type { KeySlice } from "../../table/key-index.js";
import { findColumn, toWords, writeWords, type Column, type Value } from "./columns.js";
import type { NamedTable } from "./directory.js";
import { CommandError } from "./errors.js";
import { TableView } from "./view.js";

/** What the commands need of the running sidecar. */
export interface Running {
  readonly engine: Engine;
  readonly now: () => number;
  readonly site?: Site;
  /** Has the engine send what is due. */
  wake(): void;
  /** Resolves to whether all changes so far are on disk. */
  commit(): Promise<boolean>;
}

export interface Outcome {
  /** False if the disk is failing: the change holds, but would not survive a restart of stickd. */
  readonly stored: boolean;
  /** Nodes that have acknowledged the change. */
  readonly applied: string[];
  /** Nodes that get it when they connect or finish reloading, or when Redis returns. */
  readonly pending: string[];
  /** With `--redis`: nodes of other sidecars. The change is on its way, and their answers go there. */
  readonly elsewhere?: string[];
}

/** How long a connected node is given to acknowledge, before it is reported as pending. */
const PATIENCE_MS = 2000;
const POLL_MS = 5;

/** So that a node at another site that is busy with the key does not overtake the change on its way. */
const HEAD_START_MS = 2000;

/** A command that waits must not keep a stopped stickd alive. */
function pause(): Promise<void> {
  return sleep(POLL_MS, undefined, { ref: false });
}

interface Assignment {
  readonly column: Column;
  readonly words: readonly number[];
}

export class TableCommands {
  constructor(private readonly running: Running) {}

  /**
   * Tags replace the fleet's. In a summed table a count becomes stickd's own part, which adds to the
   * nodes'. `ttlMs` is cut to the table's `expire`, as HAProxy would; the result has the one in force.
   */
  async set(
    named: NamedTable,
    keyText: string,
    data: Readonly<Record<string, Value>>,
    ttlMs?: number,
  ): Promise<Outcome & { expireMs: number }> {
    const { engine } = this.running;
    const [table] = named.stores;
    await this.emptied([table]);
    if (!engine.catalog.tables.includes(table)) {
      throw new CommandError("CONFLICT", `${escapeWord(named.name)} has just changed: try again`);
    }
    const nodes = engine.eraser.nodesWith(table);
    const view = new TableView(table, engine.context);
    const key = view.parseKey(keyText);
    const assignments = Object.entries(data).map(([field, value]) => {
      const column = findColumn(view.columns, field);
      if (column.cell.kind === "gauge") {
        throw new CommandError(
          "BAD_REQUEST",
          "conn_cur counts live connections, and cannot be set",
        );
      }
      return { column, words: toWords(column, value, engine.context.names) };
    });
    if (ttlMs !== undefined && named.expireMs === 0) {
      throw new CommandError(
        "BAD_REQUEST",
        `${escapeWord(named.name)} has no expire, so its entries take no ttl`,
      );
    }
    const expireMs = Math.min(ttlMs ?? Infinity, named.expireMs);
    const nowMs = this.running.now();
    const endMs = nowMs + lifeOf(expireMs);
    if (table.kind === "shared") {
      setShared(table, key, assignments, endMs, nowMs);
      const stamp = engine.eraser.overrule(table, key, nowMs);
      return { ...(await this.outcome(nodes, (node) => node.clearedStamp >= stamp)), expireMs };
    }
    setSummed(table, key, assignments, endMs, nowMs);
    const stamp = ++engine.context.fleet.stamp;
    // A node's part may outlast ours, and a tag stays for as long as its key does.
    const life = { expireMs: view.entry(view.find(key), nowMs).expireMs };
    return { ...(await this.outcome(nodes, (node) => node.ackedStamp >= stamp)), ...life };
  }

  /** Without a key, the whole table. For a pair, every part and both tables. */
  async clear({ stores }: NamedTable, keyText?: string): Promise<Outcome> {
    const { eraser, context } = this.running.engine;
    const nowMs = this.running.now();
    // Asked first, since a relayed table may be replaced by a summed one as soon as it is empty.
    const nodes = [...new Set(stores.flatMap((table) => eraser.nodesWith(table)))];
    if (keyText === undefined) {
      for (const table of stores) eraser.clearTable(table, nowMs);
    } else {
      const { keyType } = stores[0].identity;
      const keys = stores
        .filter(({ identity }) => identity.keyType === keyType)
        .map((table) => ({ table, key: new TableView(table, context).parseKey(keyText) }));
      for (const { table, key } of keys) eraser.clearKey(table, key, nowMs);
    }
    const { stamp } = context.fleet;
    await this.emptied(stores);
    return this.outcome(nodes, (node) => node.clearedStamp >= stamp);
  }

  /** The other nodes get the lower sums as they get any change, so none is waited for. */
  async forget(written: string): Promise<Pick<Outcome, "stored">> {
    const { engine } = this.running;
    const name = unescapeText(written) ?? "";
    const node = engine.context.fleet.named(name);
    if (!node) throw new CommandError("NOT_FOUND", `no peer ${escapeWord(name)} is known`);
    if (node.isConnected || node.isElsewhere) {
      throw new CommandError(
        "CONFLICT",
        `${escapeWord(name)} is connected${node.isConnected ? "" : " to another sidecar"}, and would report its counters again: stop it first`,
      );
    }
    const nowMs = this.running.now();
    engine.forget(node, nowMs);
    this.running.site?.exchange.forgot(name, nowMs);
    this.running.wake();
    return { stored: await this.running.commit() };
  }

  private async emptied(tables: readonly Table[]): Promise<void> {
    this.running.wake();
    while (tables.some((table) => this.running.engine.eraser.isEmptying(table))) await pause();
  }

  private async outcome(
    nodes: readonly FleetNode[],
    hasIt: (node: FleetNode) => boolean,
  ): Promise<Outcome> {
    const { running } = this;
    running.wake();
    const stored = await running.commit();
    const isAwaited = (node: FleetNode): boolean => node.isConnected && !hasIt(node);
    for (
      const endMs = running.now() + PATIENCE_MS;
      nodes.some(isAwaited) && running.now() < endMs;
    ) {
      await pause();
    }
    const namesOf = (some: FleetNode[]): string[] =>
      some.map(({ name }) => escapeWord(name)).sort();
    // The stamps of a node elsewhere tell what its sidecar has, not what the node has.
    const isApplied = (node: FleetNode): boolean => !node.isOnlyElsewhere && hasIt(node);
    const { site } = running;
    const isSent = (node: FleetNode): boolean =>
      node.isOnlyElsewhere && site?.channel.state === "up";
    return {
      stored,
      applied: namesOf(nodes.filter(isApplied)),
      pending: namesOf(nodes.filter((node) => !isApplied(node) && !isSent(node))),
      ...(site && { elsewhere: namesOf(nodes.filter(isSent)) }),
    };
  }
}

function setShared(
  table: SharedTable,
  key: KeySlice,
  assignments: readonly Assignment[],
  endMs: number,
  nowMs: number,
): void {
  table.index.select(key);
  const row = table.index.find() || table.insert();
  for (const { column, words } of assignments)
    writeWords(table.rows, row, column.cell, words, nowMs);
  table.commit(row, SELF, endMs);
  table.versions.advance(row, -HEAD_START_MS);
}

function setSummed(
  table: SummedTable,
  keyBytes: KeySlice,
  assignments: readonly Assignment[],
  endMs: number,
  nowMs: number,
): void {
  const { parts, tags } = table;
  table.index.select(keyBytes);
  const key = table.keepUntil(table.index.find(), endMs, nowMs);
  const part = parts.find(key, SELF);
  for (const { column, words } of assignments) {
    const { type, element, periodMs, kind } = column.cell;
    const cell = parts.layout.find(type, element, periodMs);
    if (cell && !isTagKind(kind)) writeWords(parts.rows, part, cell, words, nowMs);
  }
  for (const tag of tags.all) {
    const own = assignments.filter(({ column }) => tags.tagOf(column.cell) === tag);
    if (own.length === 0) continue;
    // A server's ID and name go together, so the half that is not given is emptied.
    const value = own.find(({ column }) => column.cell.kind !== "serverKey")?.words[0] ?? 0;
    const name = own.find(({ column }) => column.cell.kind === "serverKey")?.words[0] ?? 0;
    tag.versions.advance(key);
    tags.change(key, tag, value, name, SELF, nowMs);
  }
  parts.commit(part, parts.holdingOf(SELF), endMs);
  table.publish(key, endMs, nowMs);
}
