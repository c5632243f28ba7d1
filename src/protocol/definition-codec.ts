/**
 * The body of a table definition, to and from bytes. What no HAProxy would send is an error. What
 * one might send, but we cannot use, costs only that table.
 */
import { DATA_TYPES, MAX_ARRAY_LENGTH, type DataType } from "./data-types.js";
import type { Field, KeyType, TableDefinition } from "./definition.js";
import { PeerError } from "./errors.js";
import { MAX_KEY_BYTES, MAX_TABLE_NAME_BYTES, MAX_TIME_MS } from "./limits.js";
import type { Reader } from "./reader.js";
import { MAX_VARINT_BYTES, writeText, writeVarint32 } from "./write.js";

const KEY_NUMBERS: Readonly<Record<KeyType, number>> = {
  integer: 2,
  ip: 4,
  ipv6: 5,
  string: 6,
  binary: 7,
};
const KEY_TYPES = new Map(
  Object.entries(KEY_NUMBERS).map(([keyType, number]) => [number, keyType as KeyType]),
);
const FIXED_KEY_SIZES: Partial<Record<KeyType, number>> = { integer: 4, ip: 4, ipv6: 16 };

export type ParsedDefinition =
  | { readonly kind: "usable"; readonly definition: TableDefinition }
  | {
      readonly kind: "unusable";
      readonly name: string;
      readonly reason: string;
      readonly hasServerKey: boolean;
    };

function invalid(table: string, reason: string): PeerError {
  return new PeerError("BAD_DEFINITION", { table, reason });
}

function readField(reader: Reader, type: DataType, table: string): Field {
  const isRate = type.kind === "rate";
  if ((isRate || type.isArray) && reader.size() !== type.bit) {
    throw invalid(table, `the parameters of ${type.name} are missing`);
  }
  const length = type.isArray ? reader.size() : 1;
  if (length < 1 || length > MAX_ARRAY_LENGTH) {
    throw invalid(table, `${type.name} has ${length} elements`);
  }
  return { type, length, periodMs: isRate ? reader.size() : 0 };
}

function whyUnusable({ keySize, fields }: TableDefinition): string | undefined {
  if (keySize > MAX_KEY_BYTES) return `the key size ${keySize} is over ${MAX_KEY_BYTES}`;
  const rate = fields.find(
    ({ type, periodMs }) => type.kind === "rate" && (periodMs < 1 || periodMs > MAX_TIME_MS),
  );
  return rate && `${rate.type.name} has a period of ${rate.periodMs} ms`;
}

/** Reads what follows the table ID. */
export function readDefinition(reader: Reader): ParsedDefinition {
  const nameBytes = reader.size();
  if (nameBytes < 1 || nameBytes > MAX_TABLE_NAME_BYTES) {
    throw new PeerError("BAD_DEFINITION", { reason: `the name has ${nameBytes} bytes` });
  }
  const name = reader.text(nameBytes);
  const keyNumber = reader.size();
  const keySize = reader.size();
  // Bits newer than this release come last, in the parameters and in updates, and go unread.
  const mask = reader.varint32();
  const types = DATA_TYPES.filter(({ bit }) => (mask >>> bit) & 1);
  // HAProxy takes a definition that ends here.
  const expireMs = reader.at < reader.end ? reader.size() : 0;
  if (expireMs > MAX_TIME_MS) throw invalid(name, `expire is ${expireMs} ms`);
  const fields = types.map((type) => readField(reader, type, name));

  const hasServerKey = types.some(({ kind }) => kind === "serverKey");
  const keyType = KEY_TYPES.get(keyNumber);
  if (keyType === undefined) {
    return { kind: "unusable", name, reason: `key type ${keyNumber} is unknown`, hasServerKey };
  }
  if (keySize < 1 || keySize !== (FIXED_KEY_SIZES[keyType] ?? keySize)) {
    throw invalid(name, `a key of type ${keyType} cannot have size ${keySize}`);
  }
  const definition = { name, keyType, keySize, expireMs, fields };
  const reason = whyUnusable(definition);
  return reason ? { kind: "unusable", name, reason, hasServerKey } : { kind: "usable", definition };
}

export function definitionBody(tableId: number, definition: TableDefinition): Buffer {
  const { name, keyType, keySize, expireMs, fields } = definition;
  const mask = fields.reduce((bits, { type }) => bits | (1 << type.bit), 0);
  const numbers = [KEY_NUMBERS[keyType], keySize, mask, expireMs];
  for (const { type, length, periodMs } of fields) {
    if (type.isArray || type.kind === "rate") numbers.push(type.bit);
    if (type.isArray) numbers.push(length);
    if (type.kind === "rate") numbers.push(periodMs);
  }
  const bytes = Buffer.alloc(name.length + (numbers.length + 2) * MAX_VARINT_BYTES);
  let at = writeText(bytes, writeVarint32(bytes, 0, tableId), name);
  for (const number of numbers) at = writeVarint32(bytes, at, number);
  return bytes.subarray(0, at);
}
