/** What a peer says about one of its tables. */
import type { DataType } from "./data-types.js";

/** Named as after `type` in haproxy.cfg. */
export type KeyType = "integer" | "ip" | "ipv6" | "string" | "binary";

/** One item of a `store` list. */
export interface Field {
  readonly type: DataType;
  /** Elements of an array; 1 for every other type. */
  readonly length: number;
  /** 0 unless the type is a rate. */
  readonly periodMs: number;
}

export interface TableDefinition {
  /** The wire name, one character per byte (latin1): `/t` in a peers section, `t` in a proxy. */
  readonly name: string;
  readonly keyType: KeyType;
  /** As on the wire: for strings, one more than the longest key. */
  readonly keySize: number;
  /** 0 when entries never expire. */
  readonly expireMs: number;
  /** In bit order. Types newer than this release are left out. */
  readonly fields: readonly Field[];
}

/** The field as written in a `store` list, with its period in milliseconds. */
export function formatField({ type, length, periodMs }: Field): string {
  const parameters = [];
  if (type.isArray) parameters.push(length);
  if (type.kind === "rate") parameters.push(periodMs);
  return parameters.length > 0 ? `${type.name}(${parameters.join(",")})` : type.name;
}

export function sameDefinition(a: TableDefinition, b: TableDefinition): boolean {
  return (
    a.name === b.name &&
    a.keyType === b.keyType &&
    a.keySize === b.keySize &&
    a.expireMs === b.expireMs &&
    sameFields(a.fields, b.fields)
  );
}

export function sameFields(a: readonly Field[], b: readonly Field[]): boolean {
  const isAlike = ({ type, length, periodMs }: Field, at: number): boolean =>
    type.bit === b[at].type.bit && length === b[at].length && periodMs === b[at].periodMs;
  return a.length === b.length && a.every(isAlike);
}
