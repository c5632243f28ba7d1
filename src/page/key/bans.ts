/** Where a ban can go. To stickd it is only a value: haproxy.cfg decides what it means. */
import type { Found, Table } from "../data/answers.js";

const MINUTE_MS = 60_000;
const DURATIONS_MS = [1, 10, 60, 6 * 60, 24 * 60, 7 * 24 * 60].map((count) => count * MINUTE_MS);
const USUAL_MS = 10 * MINUTE_MS;

const TAG = /^gpt(0|\[\d+\])$/;
const COUNTER = /^gpc([01]|\[\d+\])$/;

export interface BanTable {
  readonly name: string;
  readonly expireMs: number;
  readonly fields: string[];
}

/** Lower is likelier. A table of strings can hold any key, but is seldom meant for an address. */
function rankOf({ name, role, keyType, fields }: Table): number {
  const doubts = [
    keyType === "string",
    !/ban|block|deny|abus/i.test(name),
    !fields.some((field) => TAG.test(field)),
    role !== "shared",
  ];
  return doubts.reduce((rank, doubt) => 2 * rank + Number(doubt), 0);
}

/** Those that can hold the key and have a general-purpose field, the likeliest first. */
export function banTables(tables: readonly Table[], { searched }: Found): BanTable[] {
  return tables
    .filter(({ name }) => searched.includes(name))
    .sort((a, b) => rankOf(a) - rankOf(b))
    .map(({ name, expireMs, fields }) => ({
      name,
      expireMs,
      fields: [TAG, COUNTER].flatMap((kind) => fields.filter((field) => kind.test(field))),
    }))
    .filter(({ fields }) => fields.length > 0);
}

/** HAProxy keeps no entry past the table's `expire`. Without one, the only choice is 0, for ever. */
export function durationsFor({ expireMs }: BanTable): number[] {
  return [...DURATIONS_MS.filter((each) => each < expireMs), expireMs];
}

export function usualDuration({ expireMs }: BanTable): number {
  return Math.min(USUAL_MS, expireMs);
}

/** The tags that are set, which is what a ban looks like. */
export function marksOf({ tables }: Found): string[] {
  return tables.flatMap(({ table, fields, entry: { data } }) =>
    fields
      .filter((field) => TAG.test(field) && data[field] !== 0)
      .map((field) => `${field}=${data[field] ?? ""} in ${table}`),
  );
}
