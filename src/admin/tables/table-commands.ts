/** `set`, `clear` and `forget`: changes that an operator makes for the whole fleet. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Site } from "../../cluster/site.js";
import { escapeWord, unescapeText } from "../../protocol/text.js";
import {
  Door,
  type Engine,
  type Mark,
  type NodeHandle,
  type TableHandle,
} from "../../sync/index.js";
import { findColumn, parseValue, type Value } from "./columns.js";
import type { NamedTable } from "./directory.js";
import { CommandError } from "./errors.js";
import { keyFor, TableView } from "./view.js";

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

/** A command that waits must not keep a stopped stickd alive. */
function pause(): Promise<void> {
  return sleep(POLL_MS, undefined, { ref: false });
}

/** The text is a key only in the stores that have the first one's type of key. */
function keysFor(stores: readonly TableHandle[], text: string): Map<TableHandle, Buffer> {
  const alike = stores.filter(({ identity }) => identity.keyType === stores[0].identity.keyType);
  return new Map(alike.map((table) => [table, keyFor(table, text)]));
}

export class TableCommands {
  private readonly door: Door;

  constructor(private readonly running: Running) {
    this.door = new Door(running.engine);
  }

  /** `ttlMs` is cut to the table's `expire`, as HAProxy would; the result has the one in force. */
  async set(
    named: NamedTable,
    keyText: string,
    data: Readonly<Record<string, Value>>,
    ttlMs?: number,
  ): Promise<Outcome & { expireMs: number }> {
    const { door } = this;
    const [table] = named.stores;
    await this.emptied([table]);
    if (!door.tables.includes(table)) {
      throw new CommandError("CONFLICT", `${escapeWord(named.name)} has just changed: try again`);
    }
    const view = new TableView(door, table);
    const key = keyFor(table, keyText);
    const values = Object.entries(data).map(([field, value]) => {
      const column = findColumn(view.columns, field);
      if (column.cell.kind === "gauge") {
        throw new CommandError(
          "BAD_REQUEST",
          "conn_cur counts live connections, and cannot be set",
        );
      }
      return parseValue(column, value);
    });
    if (ttlMs !== undefined && named.expireMs === 0) {
      throw new CommandError(
        "BAD_REQUEST",
        `${escapeWord(named.name)} has no expire, so its entries take no ttl`,
      );
    }
    const expireMs = Math.min(ttlMs ?? Infinity, named.expireMs);
    const isTimed = ttlMs !== undefined;
    const nowMs = this.running.now();
    const mark = door.set(table, key, values, { expireMs, isTimed }, nowMs);
    // A node's part may outlast ours, and a tag without a lifetime stays as long as its key does.
    const isSum = table.kind === "summed" && !isTimed && view.reader.find(key);
    const life = { expireMs: isSum ? view.entry(nowMs).expireMs : expireMs };
    return { ...(await this.outcome(mark)), ...life };
  }

  /** Without a key, the whole table. For a pair, every part and both tables. */
  async clear({ stores }: NamedTable, keyText?: string): Promise<Outcome> {
    const keys = keyText === undefined ? undefined : keysFor(stores, keyText);
    const mark = this.door.clear(stores, keys, this.running.now());
    await this.emptied(stores);
    return this.outcome(mark);
  }

  /** The other nodes get the lower sums as they get any change, so none is waited for. */
  async forget(written: string): Promise<Pick<Outcome, "stored">> {
    const { door } = this;
    const name = unescapeText(written) ?? "";
    const node = door.findNode(name);
    if (!node) throw new CommandError("NOT_FOUND", `no peer ${escapeWord(name)} is known`);
    const presence = door.presenceOf(node);
    if (presence !== "absent") {
      throw new CommandError(
        "CONFLICT",
        `${escapeWord(name)} is connected${presence === "here" ? "" : " to another sidecar"}, and would report its counters again: stop it first`,
      );
    }
    const nowMs = this.running.now();
    door.forget(node, nowMs);
    this.running.site?.exchange.forgot(name, nowMs);
    this.running.wake();
    return { stored: await this.running.commit() };
  }

  private async emptied(tables: readonly TableHandle[]): Promise<void> {
    this.running.wake();
    while (tables.some((table) => this.door.isEmptying(table))) await pause();
  }

  private async outcome(mark: Mark): Promise<Outcome> {
    const { running, door } = this;
    const { nodes } = mark;
    running.wake();
    await running.commit();
    const isAwaited = (node: NodeHandle): boolean =>
      door.presenceOf(node) === "here" && !mark.isReachedBy(node);
    for (
      const endMs = running.now() + PATIENCE_MS;
      nodes.some(isAwaited) && running.now() < endMs;
    ) {
      await pause();
    }
    // Or after a crash the nodes would be sent it again, over what they have done since.
    const stored = await running.commit();
    const namesOf = (some: NodeHandle[]): string[] =>
      some.map(({ name }) => escapeWord(name)).sort();
    const isElsewhere = (node: NodeHandle): boolean => door.presenceOf(node) === "elsewhere";
    const isApplied = (node: NodeHandle): boolean => !isElsewhere(node) && mark.isReachedBy(node);
    const { site } = running;
    const isSent = (node: NodeHandle): boolean => isElsewhere(node) && site?.channel.state === "up";
    return {
      stored,
      applied: namesOf(nodes.filter(isApplied)),
      pending: namesOf(nodes.filter((node) => !isApplied(node) && !isSent(node))),
      ...(site && { elsewhere: namesOf(nodes.filter(isSent)) }),
    };
  }
}
