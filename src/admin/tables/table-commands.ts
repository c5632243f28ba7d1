/** `set`, `clear` and `forget`: changes that an operator makes for the whole fleet. */
import { formatKey } from "../../protocol/key-text.js";
import { escapeWord, unescapeText } from "../../protocol/text.js";
import { Door, type TableHandle } from "../../sync/index.js";
import { FROM_LIBRARY, type Origin } from "../changes/origin.js";
import { printOf } from "../changes/prints.js";
import type { NamedTable } from "./directory.js";
import { CommandError } from "./errors.js";
import { readKey } from "./keys.js";
import { outcomeOf, pause } from "./outcome.js";
import type { ClearOutcome, Outcome, Running, SetOutcome } from "./outcome.js";
import { holds, namesOf, placesOf, search, type Place } from "./search.js";
import { checkSetting, type Data } from "./setting.js";
import { TableView } from "./view.js";

export type { Running };

/** A text is a key only in the stores that have the first one's type of key. */
export function alikeStores({ stores }: NamedTable): TableHandle[] {
  return stores.filter(({ identity }) => identity.keyType === stores[0].identity.keyType);
}

export async function emptied(running: Running, tables: readonly TableHandle[]): Promise<void> {
  const door = new Door(running.engine);
  running.wake();
  while (tables.some((table) => door.isEmptying(table))) await pause();
}

export class TableCommands {
  private readonly door: Door;

  constructor(private readonly running: Running) {
    this.door = new Door(running.engine);
  }

  /** The result has the lifetime that is in force. */
  async set(
    named: NamedTable,
    keyText: string,
    given: Data,
    ttlMs?: number,
    origin = FROM_LIBRARY,
  ): Promise<SetOutcome> {
    const { door, running } = this;
    const [table] = named.stores;
    const name = escapeWord(named.name);
    await emptied(running, [table]);
    if (!door.tables.includes(table))
      throw new CommandError("CONFLICT", `${name} has just changed: try again`);
    const view = new TableView(door, table);
    const key = readKey(table.identity, keyText);
    const { values, data, life, warnings } = checkSetting(named, view.columns, given, ttlMs);
    const nowMs = running.now();
    const mark = door.set(table, key, values, life, nowMs);
    // A node's part may outlast ours, and a tag without a lifetime stays as long as its key does.
    const isSum = table.kind === "summed" && !life.isTimed && view.reader.find(key);
    const { expireMs } = isSum ? view.entry(nowMs) : life;
    const shown = formatKey(table.identity.keyType, key);
    const [outcome] = await Promise.all([
      outcomeOf(running, mark),
      running.logbook.record(
        origin,
        { command: "set", tables: [name], key: shown, data, expireMs, entries: 1 },
        { stores: [table], prints: [printOf(table, key)] },
      ),
    ]);
    return { ...outcome, expireMs, ...(warnings.length > 0 && { warnings }) };
  }

  /** Without a key, the whole table. For a pair, every part and both tables. */
  async clear(named: NamedTable, keyText?: string, origin = FROM_LIBRARY): Promise<ClearOutcome> {
    if (keyText === undefined) return this.clearTable(named, origin);
    const { door } = this;
    const nowMs = this.running.now();
    const name = escapeWord(named.name);
    const places = alikeStores(named).map((table) => {
      const key = readKey(table.identity, keyText);
      return { name, table, key, isHeld: holds(door, table, key, nowMs) };
    });
    const outcome = await this.clearIn(places, [name], origin);
    if (outcome.removed > 0) return outcome;
    const others = placesOf(door, keyText, this.running.now()).filter(
      ({ isHeld, table }) => isHeld && !named.stores.includes(table),
    );
    return { ...outcome, heldIn: namesOf(others) };
  }

  /** Also where stickd does not hold it, since a node that is away may. */
  async clearKey(keyText: string, origin: Origin): Promise<ClearOutcome> {
    const all = search(this.door, keyText, this.running.now());
    // A clear is stored with its key, which must not reach the disk by way of another table.
    const isSecret = all.some(({ table }) => !table.isPersistent);
    const places = all.filter(({ table, isHeld }) => isHeld || !isSecret || !table.isPersistent);
    return this.clearIn(places, namesOf(all.filter(({ isHeld }) => isHeld)), origin);
  }

  /** The other nodes get the lower sums as they get any change, so none is waited for. */
  async forget(written: string, origin = FROM_LIBRARY): Promise<Pick<Outcome, "stored">> {
    const { door, running } = this;
    const name = unescapeText(written) ?? "";
    const peer = escapeWord(name);
    const node = door.findNode(name);
    if (!node) throw new CommandError("NOT_FOUND", `no peer ${peer} is known`);
    const presence = door.presenceOf(node);
    if (presence !== "absent") {
      throw new CommandError(
        "CONFLICT",
        `${peer} is connected${presence === "here" ? "" : " to another sidecar"}, and would report its counters again: stop it first`,
      );
    }
    const nowMs = running.now();
    door.forget(node, nowMs);
    running.site?.exchange.forgot(name, nowMs);
    running.wake();
    const [stored] = await Promise.all([
      running.commit(),
      running.logbook.record(origin, { command: "forget", tables: [], peer }),
    ]);
    return { stored };
  }

  private async clearTable({ name, stores }: NamedTable, origin: Origin): Promise<ClearOutcome> {
    const { running } = this;
    const tables = [escapeWord(name)];
    const removed = stores.reduce((sum, { size }) => sum + size, 0);
    const mark = this.door.clear(stores, undefined, running.now());
    const [outcome] = await Promise.all([
      emptied(running, stores).then(() => outcomeOf(running, mark)),
      running.logbook.record(
        origin,
        { command: "clear", tables, isWholeTable: true, entries: removed },
        { stores, prints: stores.map((table) => printOf(table)) },
      ),
    ]);
    return { ...outcome, removed, tables: removed > 0 ? tables : [] };
  }

  private async clearIn(places: Place[], tables: string[], origin: Origin): Promise<ClearOutcome> {
    const { running } = this;
    const stores = places.map(({ table }) => table);
    const held = places.filter(({ isHeld }) => isHeld);
    const keys = new Map(places.map(({ table, key }) => [table, key]));
    // The record is stored, so it names the key as a stored table has it.
    const first =
      places.find(({ table, isHeld }) => isHeld && table.isPersistent) ??
      held.at(0) ??
      places.at(0);
    if (!first) throw new CommandError("NOT_FOUND", "no table can hold such a key");
    const shown = formatKey(first.table.identity.keyType, first.key);
    const mark = this.door.clear(stores, keys, running.now());
    const [outcome] = await Promise.all([
      emptied(running, stores).then(() => outcomeOf(running, mark)),
      running.logbook.record(
        origin,
        { command: "clear", tables, key: shown, entries: held.length },
        { stores, prints: places.map(({ table, key }) => printOf(table, key)) },
      ),
    ]);
    return { ...outcome, removed: held.length, tables: namesOf(held) };
  }
}
