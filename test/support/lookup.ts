// Reads a node's tables as its rules do. `show table` purges as it lists, and so can hide a ban that
// a client still meets.
import type { Agent } from "node:http";
import type { Haproxy } from "./haproxy.js";

/** Frontend rules for `lookUp`. They go before any rule that tracks. */
export function lookupRules(tables: string[], fields: string[]): string {
  const rule = (table: string, field: string) =>
    `http-request return status 200 hdr x-value "%[urlp(key),table_${field}(fleet/${table})]" ` +
    `if { path /lookup/${table}/${field} }`;
  return tables.flatMap((table) => fields.map((field) => rule(table, field))).join("\n");
}

/** A key that the table lacks reads 0. */
export async function lookUp(
  node: Haproxy,
  table: string,
  key: string | number,
  field: string,
  agent?: Agent,
): Promise<number> {
  const { headers } = await node.request({ path: `/lookup/${table}/${field}?key=${key}`, agent });
  if (headers["x-value"] === undefined) throw new Error(`no rule looks up ${field} in ${table}`);
  return Number(headers["x-value"]);
}
