/** A model of one HAProxy stick table. It shares no arithmetic with the engine. */
import { dataTypeNamed } from "../../src/protocol/data-types.js";
import type { Field, TableDefinition } from "../../src/protocol/definition.js";

export interface TableConfig extends TableDefinition {
  readonly writeTo?: string;
  readonly isRecvOnly?: boolean;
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
  endMs: number;
  updateId?: number;
  touchedMs?: number;
  /**
   * What a peer's write replaced while news of it may have been on its way: a fresh count, or an
   * entry that had just ended. The peer cannot know until the node next touches the entry.
   */
  crossed?: Row;
  /** `write-to` renewed it so near its end that the peer may have seen it end. */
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

  constructor(
    readonly config: TableConfig,
    firstId: number,
  ) {
    this.localId = this.lastId = firstId;
  }

  /** An entry outlives its end for as long as a stream uses it. */
  find(key: string, nowMs: number) {
    const row = this.rows.get(key);
    return row && (row.endMs > nowMs || (row.values.conn_cur && !this.config.isRecvOnly))
      ? row
      : undefined;
  }

  live(nowMs: number) {
    return [...this.rows.values()].filter(({ key }) => this.find(key, nowMs));
  }

  /** As `track-sc0`: makes or renews the entry, and queues it for the peers. */
  touch(key: string, nowMs: number) {
    const row = this.open(key, undefined, nowMs);
    row.touchedMs = nowMs;
    row.crossed = row.wasRevived = undefined;
    row.updateId = this.localId = this.lastId = (this.lastId + 1) >>> 0;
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

  /** Takes a peer's update, or with `onlyTags` what `write-to` copies of it. */
  learn(from: TableDefinition, update: Payload, nowMs: number, onlyTags = false) {
    const old = this.rows.get(update.key);
    const wasEnding = old !== undefined && old.endMs - nowMs <= CROSSING_MS;
    const row = this.open(update.key, update.ttlMs, nowMs);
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
      if (value !== undefined) row.values[name] = value;
    }
  }

  private cell(name: string) {
    const cell = cellsOf(this.config).find((each) => each.name === name);
    if (!cell) throw new Error(`${this.config.name} does not store ${name}`);
    return cell;
  }

  private open(key: string, ttlMs: number | undefined, nowMs: number) {
    const { expireMs } = this.config;
    const row = this.find(key, nowMs) ?? { key, values: {}, endMs: 0 };
    row.endMs = expireMs === 0 ? Infinity : nowMs + Math.min(ttlMs ?? expireMs, expireMs);
    this.rows.set(key, row);
    return row;
  }
}
