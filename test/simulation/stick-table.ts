/** A model of one HAProxy stick table. It shares no arithmetic with the engine. */
import { dataTypeNamed } from "../../src/protocol/data-types.js";
import type { Field, TableDefinition } from "../../src/protocol/definition.js";
import { faultsOf, type Faults } from "./versions.js";

export interface TableConfig extends TableDefinition {
  readonly writeTo?: string;
  readonly isRecvOnly?: boolean;
  /** In entries. Unlimited if missing. */
  readonly size?: number;
  readonly isNoPurge?: boolean;
}

/** `store` is as in haproxy.cfg, with spaces between the items and periods in milliseconds. */
export function table(name: string, store: string, more: Partial<TableConfig> = {}): TableConfig {
  const fields = store.split(" ").map((item): Field => {
    const [typeName, ...numbers] = item.split(/[(,)]/).filter(Boolean);
    const type = dataTypeNamed(typeName)!;
    const length = type.isArray ? Number(numbers.shift()) : 1;
    return { type, length, periodMs: Number(numbers[0] ?? 0) };
  });
  fields.sort((a, b) => a.type.bit - b.type.bit);
  return { name, keyType: "string", keySize: 32, expireMs: 60_000, fields, ...more };
}

interface Rate {
  readonly startMs: number;
  readonly curr: number;
  readonly prev: number;
}

/** 64-bit counters are bigints, and `server_key` is a string. */
export type Value = number | bigint | string | Rate;

/** One value of an entry, named as `http_req_cnt` or `gpc[1]`. */
export interface Cell extends Field {
  readonly name: string;
}

const cellLists = new WeakMap<TableDefinition, Cell[]>();

export function cellsOf(definition: TableDefinition) {
  if (!cellLists.has(definition)) {
    const cells = definition.fields.flatMap((field) =>
      Array.from({ length: field.length }, (_, at) => ({
        ...field,
        name: field.type.isArray ? `${field.type.name}[${at}]` : field.type.name,
      })),
    );
    cellLists.set(definition, cells);
  }
  return cellLists.get(definition)!;
}

export interface Row {
  readonly key: string;
  readonly values: Record<string, Value | undefined>;
  readonly bornMs: number;
  /** As `show table` and a lesson give it. */
  endMs: number;
  /** When the purge next looks at it. Rules see it until then, even past its end. */
  purgeMs: number;
  updateId?: number;
  /** Changed by the process, and not yet sent to any peer. A further change keeps the ID. */
  isQueued?: boolean;
  touchedMs?: number;
  /**
   * What a peer's write replaced while news of it may have been on its way: a fresh count, or an
   * entry that had just ended. The peer cannot know until the node next touches the entry.
   */
  crossed?: Row;
  zeroedMs?: number;
  /** It was renewed so near its end, or a clear, that the peer may have seen it end. */
  wasRevived?: boolean;
}

/** An update's content, as on the wire. `ttlMs` is missing from an untimed one. */
export interface Payload {
  readonly key: string;
  readonly ttlMs?: number;
  readonly words: readonly number[];
  readonly serverKey?: string;
}

const NEVER_USED: Rate = { startMs: -1e9, curr: 0, prev: 0 };
const LEARNED = 2 ** 31;
/** The longest round trip of a simulated link. */
const CROSSING_MS = 300;

function rolled(rate: Rate, periodMs: number, nowMs: number): Rate {
  const ageMs = nowMs - rate.startMs;
  if (ageMs < periodMs) return rate;
  if (ageMs < 2 * periodMs) return { startMs: rate.startMs + periodMs, curr: 0, prev: rate.curr };
  return { startMs: nowMs, curr: 0, prev: 0 };
}

export class StickTable {
  /** Ended rows stay until their key returns, so that a check can tell how lately they ended. */
  readonly rows = new Map<string, Row>();
  /** The ID of the last change that the process made itself. */
  localId: number;
  private lastId: number;
  /** The keys that hold a place, oldest first. Kept only in a table with a `size`. */
  private readonly places = new Set<string>();

  constructor(
    readonly config: TableConfig,
    firstId: number,
    private readonly faults: Faults = faultsOf(),
  ) {
    this.localId = this.lastId = firstId;
  }

  /** An entry outlives its end for as long as a stream uses it. */
  find(key: string, nowMs: number) {
    const row = this.rows.get(key);
    return row && (Math.max(row.endMs, row.purgeMs) > nowMs || this.isInUse(row)) ? row : undefined;
  }

  /** Entries that zeros have ended on time. The other nodes' sums may follow a moment later. */
  readonly ended = new Map<string, Row>();

  live(nowMs: number) {
    return [...this.rows.values()].filter(({ key }) => this.find(key, nowMs));
  }

  /** As `track-sc0`: makes or renews the entry, and queues it for the peers. A full table may refuse. */
  touch(key: string, nowMs: number) {
    if (!this.find(key, nowMs) && !this.makeRoom(nowMs)) return undefined;
    const row = this.open(key, undefined, nowMs);
    row.touchedMs = nowMs;
    row.crossed = undefined;
    row.wasRevived = nowMs - (row.zeroedMs ?? -Infinity) <= CROSSING_MS;
    if (!row.isQueued) row.updateId = this.localId = this.lastId = (this.lastId + 1) >>> 0;
    row.isQueued = true;
    return row;
  }

  add(row: Row, name: string, amount: number, nowMs: number) {
    const { type, periodMs } = this.cell(name);
    const value = row.values[name];
    if (type.kind === "rate") {
      const rate = rolled((value ?? NEVER_USED) as Rate, periodMs, nowMs);
      row.values[name] = { ...rate, curr: rate.curr + amount };
    } else if (type.kind === "counter64") {
      row.values[name] = BigInt.asUintN(64, ((value ?? 0n) as bigint) + BigInt(amount));
    } else {
      row.values[name] = (((value ?? 0) as number) + amount) >>> 0;
    }
  }

  /** What `show table` would print. A missing row reads as empty. */
  read(row: Row | undefined, name: string, nowMs: number) {
    const { type, periodMs } = this.cell(name);
    const value = row?.values[name];
    if (type.kind === "counter64") return (value ?? 0n) as bigint;
    if (type.kind === "serverKey") return (value ?? "") as string;
    if (type.kind !== "rate") return (value ?? 0) as number;
    const { startMs, curr, prev } = rolled((value ?? NEVER_USED) as Rate, periodMs, nowMs);
    if (curr === 0 && prev === 1) return 1;
    return (curr + Math.floor((prev * (periodMs - (nowMs - startMs))) / periodMs)) >>> 0;
  }

  encode(row: Row, isTimed: boolean, nowMs: number): Payload {
    const words = cellsOf(this.config).flatMap(({ name, type }) => {
      const value = row.values[name];
      if (type.kind === "serverKey") return [];
      if (type.kind === "counter64") {
        const wide = (value ?? 0n) as bigint;
        return [Number(wide & 0xffff_ffffn), Number(wide >> 32n)];
      }
      if (type.kind !== "rate") return [(value ?? 0) as number];
      const { startMs, curr, prev } = (value ?? NEVER_USED) as Rate;
      return [nowMs - startMs, curr, prev];
    });
    const remainingMs = this.config.expireMs === 0 ? 0 : Math.max(0, row.endMs - nowMs);
    const serverKey = (row.values.server_key as string) || undefined;
    return { key: row.key, ttlMs: isTimed ? remainingMs : undefined, words, serverKey };
  }

  /**
   * Takes a peer's update, or with `onlyTags` what `write-to` copies of it. An entry keeps the ID
   * that it has, so a change that is overwritten before it is sent goes out with the peer's values.
   */
  learn(from: TableDefinition, update: Payload, nowMs: number, onlyTags = false) {
    // An update takes a place before its key is looked up.
    const needsRoom = !onlyTags || !this.find(update.key, nowMs);
    if (needsRoom && !this.makeRoom(nowMs)) return undefined;
    const old = this.rows.get(update.key);
    const wasEnding = old !== undefined && old.endMs - nowMs <= CROSSING_MS;
    const hasEnded = nowMs - (this.ended.get(update.key)?.endMs ?? -Infinity) <= CROSSING_MS;
    if (wasEnding && update.ttlMs === 1 && !hasEnded)
      this.ended.set(update.key, { ...old, values: { ...old.values }, endMs: nowMs });
    const row = this.open(update.key, update.ttlMs, nowMs, onlyTags);
    const [before, cells] = [{ ...row.values }, [] as string[]];
    row.isQueued = false;
    if (update.ttlMs === 1) row.zeroedMs = nowMs;
    if (onlyTags && wasEnding && row === old) row.wasRevived = true;
    const eventMs = row !== old ? old?.endMs : onlyTags ? undefined : old.touchedMs;
    if (old && nowMs - (eventMs ?? -Infinity) <= CROSSING_MS) {
      row.crossed ??= { ...old, values: { ...old.values } };
    }
    row.updateId ??= ((this.lastId = (this.lastId + 1) >>> 0) + LEARNED) >>> 0;
    let at = 0;
    const word = () => update.words[at++];
    for (const { name, type } of cellsOf(from)) {
      let value: Value | undefined;
      if (type.kind === "serverKey") value = update.serverKey;
      else if (type.kind === "counter64") value = BigInt(word()) + (BigInt(word()) << 32n);
      else if (type.kind !== "rate") value = word();
      else value = { startMs: nowMs - word(), curr: word(), prev: word() };
      if (onlyTags && !["tag", "serverId", "serverKey"].includes(type.kind)) continue;
      if (type.kind === "gauge" && !this.config.isRecvOnly) continue;
      if (value === undefined) continue;
      row.values[name] = value;
      cells.push(name);
    }
    return { row, cells, before };
  }

  private cell(name: string) {
    const cell = cellsOf(this.config).find((each) => each.name === name);
    if (!cell) throw new Error(`${this.config.name} does not store ${name}`);
    return cell;
  }

  private isInUse(row: Row) {
    return Boolean(row.values.conn_cur) && !this.config.isRecvOnly;
  }

  /** Evicts, without a word, the entry that ends first. */
  private makeRoom(nowMs: number) {
    const { size, isNoPurge } = this.config;
    const { places } = this;
    if (size === undefined || places.size < size) return true;
    for (const key of places) if (!this.find(key, nowMs)) places.delete(key);
    if (places.size < size) return true;
    const idle = [...places].map((key) => this.rows.get(key)!).filter((row) => !this.isInUse(row));
    if (isNoPurge || idle.length === 0) return false;
    const { key } = idle.reduce((first, row) => (row.endMs < first.endMs ? row : first));
    places.delete(key);
    return this.rows.delete(key);
  }

  private open(key: string, ttlMs: number | undefined, nowMs: number, isCopy = false) {
    const { config, faults } = this;
    const wholeMs = config.expireMs || Infinity;
    const capMs = faults.takesAnyLifetime ? Infinity : wholeMs;
    const endMs = nowMs + (config.expireMs ? Math.min(ttlMs ?? wholeMs, capMs) : Infinity);
    let row = this.find(key, nowMs);
    if (!row) {
      const purgeMs = faults.startsWithWholeExpire || isCopy ? nowMs + wholeMs : endMs;
      this.rows.set(key, (row = { key, values: {}, bornMs: nowMs, endMs, purgeMs }));
      this.places.delete(key);
      if (config.size !== undefined) this.places.add(key);
    } else if (row.purgeMs <= nowMs) {
      row.purgeMs = row.endMs;
    }
    row.endMs = endMs;
    if (!faults.expiresLate) row.purgeMs = 0;
    return row;
  }
}
