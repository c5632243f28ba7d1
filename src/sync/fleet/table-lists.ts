/**
 * The nodes' lists of tables. Most nodes of a fleet have the same, and then share one array: so the
 * work of comparing them grows with the lists that differ, and not with the nodes.
 */
import { formatField, sameDefinition, type TableDefinition } from "../../protocol/definition.js";
import type { FleetNode } from "./fleet.js";

export type TableList = readonly TableDefinition[];

/** What the runtime spends on a definition, and on each of its fields. */
const DEFINITION_BYTES = 128;
const FIELD_BYTES = 56;

/** Past this, work that goes through every table takes milliseconds, and is spread out. */
export const MANY_TABLES = 256;

interface Summary {
  /** The same for the same definitions in any order. */
  readonly text: string;
  readonly sizeBytes: number;
}

const summaries = new WeakMap<TableList, Summary>();

export function summaryOf(list: TableList): Summary {
  let summary = summaries.get(list);
  if (!summary) {
    let sizeBytes = 0;
    const lines = list.map(({ name, keyType, keySize, expireMs, fields }) => {
      sizeBytes += 2 * name.length + DEFINITION_BYTES + fields.length * FIELD_BYTES;
      const store = fields.map(formatField).join();
      return `${name.length} ${name} ${keyType} ${keySize} ${expireMs} ${store}`;
    });
    const text = lines.sort().join("\n");
    summaries.set(list, (summary = { text, sizeBytes }));
  }
  return summary;
}

export function isSameList(one: TableList | undefined, other: TableList | undefined): boolean {
  if (one === other || !one || !other) return one === other;
  return one.length === other.length && summaryOf(one).text === summaryOf(other).text;
}

/** Some node's list that has the same definitions in the same order. */
export function findList(nodes: Iterable<FleetNode>, list: TableList): TableList | undefined {
  return [...new Set([...nodes].map(({ tables }) => tables))].find(
    (known) =>
      known?.length === list.length && known.every((own, at) => sameDefinition(own, list[at])),
  );
}

/** Each distinct list with the nodes that have it, which from now on share it. */
export function listsOf(nodes: Iterable<FleetNode>): Map<TableList, FleetNode[]> {
  const byText = new Map<string, [TableList, FleetNode[]]>();
  for (const node of nodes) {
    if (!node.tables) continue;
    const { text } = summaryOf(node.tables);
    const group = byText.get(text) ?? [node.tables, []];
    byText.set(text, group);
    node.tables = group[0];
    group[1].push(node);
  }
  return new Map(byText.values());
}
