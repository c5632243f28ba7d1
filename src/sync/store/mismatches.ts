/** Finds the ways in which nodes' tables do not fit together. HAProxy itself never says. */
import { formatField, type TableDefinition } from "../../protocol/definition.js";
import type { Catalog } from "./catalog.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Role } from "../fleet/options.js";
import { listsOf } from "../fleet/table-lists.js";

export type MismatchCode =
  | "KEY_MISMATCH"
  | "PERIOD_MISMATCH"
  | "CLUSTER_EXPIRE_SHORT"
  | "TABLE_WAS_RELAYED"
  | "SECOND_LOCAL_TABLE";

export interface Mismatch {
  readonly code: MismatchCode;
  readonly peer: string;
  readonly table: string;
  /** In plain words, with the fix where there is one. */
  readonly detail: string;
}

export const MISMATCH_MESSAGES: Readonly<Record<MismatchCode, string>> = {
  KEY_MISMATCH: "table is kept apart from the fleet's: its key type or size differs",
  PERIOD_MISMATCH: "rate is kept apart from the fleet's: its period differs",
  CLUSTER_EXPIRE_SHORT: "cluster table expires sooner than its local table",
  TABLE_WAS_RELAYED: "table is not summed: its entries were relayed between nodes",
  SECOND_LOCAL_TABLE: "table ignored: another local table of this node feeds the same sums",
};

/** Each is a line of `show peers` and a metric series. */
const MAX_MISMATCHES = 1000;

interface Member {
  /** The nodes that have the same list of tables. */
  readonly nodes: readonly FleetNode[];
  readonly role: Role;
  readonly definition: TableDefinition;
}

type Found = readonly [member: Member, code: MismatchCode, detail: string];

export function findMismatches(nodes: Iterable<FleetNode>, catalog: Catalog): Mismatch[] {
  const groups: Member[][] = [];
  const [shared, summed] = [new Map<string, Member[]>(), new Map<string, Member[]>()];
  for (const [list, alike] of listsOf(nodes)) {
    for (const definition of list) {
      const { role, stem } = catalog.assignmentOf(definition.name);
      if (role === "ignored") continue;
      const byStem = role === "shared" ? shared : summed;
      const members = byStem.get(stem) ?? [];
      if (members.push({ nodes: alike, role, definition }) > 1) continue;
      byStem.set(stem, members);
      groups.push(members);
    }
  }
  const mismatches: Mismatch[] = [];
  for (const members of groups) {
    if (members.length === 1 && !catalog.isBlocked(members[0].definition.name)) continue;
    const found = [
      ...(members.length > 1 ? [...keyMismatches(members), ...periodMismatches(members)] : []),
      ...pairMismatches(members, catalog),
    ];
    for (const [member, code, detail] of found) {
      for (const { name: peer } of member.nodes) {
        if (mismatches.length === MAX_MISMATCHES) return mismatches;
        mismatches.push({ code, peer, table: member.definition.name, detail });
      }
    }
  }
  return mismatches;
}

/** What most of the tables that are read have; on a tie, what the longest-known node has. */
function usual(
  members: readonly Member[],
  read: (of: TableDefinition) => string | undefined,
): string | undefined {
  const counts = new Map<string, number>();
  const total = members.reduce((sum, { nodes }) => sum + nodes.length, 0);
  for (const { nodes, role, definition } of members) {
    const value = read(definition);
    const weight = nodes.length * (role === "local" ? total : 1);
    if (value !== undefined) counts.set(value, (counts.get(value) ?? 0) + weight);
  }
  return [...counts].sort((a, b) => b[1] - a[1]).at(0)?.[0];
}

function describeKey({ keyType, keySize }: TableDefinition): string {
  if (keyType === "string") return `type string len ${keySize - 1}`;
  return keyType === "binary" ? `type binary len ${keySize}` : `type ${keyType}`;
}

function keyMismatches(members: readonly Member[]): Found[] {
  const expected = usual(members, describeKey) ?? "";
  return members
    .filter(({ definition }) => describeKey(definition) !== expected)
    .map((member) => [
      member,
      "KEY_MISMATCH",
      `it has ${describeKey(member.definition)}, and the fleet has ${expected}`,
    ]);
}

function periodMismatches(members: readonly Member[]): Found[] {
  const types = new Set(
    members.flatMap(({ definition }) => definition.fields.map(({ type }) => type)),
  );
  return [...types]
    .filter(({ kind }) => kind === "rate")
    .flatMap((type) => {
      const periodOf = ({ fields }: TableDefinition): string | undefined =>
        fields.find((field) => field.type === type)?.periodMs.toString();
      const expected = usual(members, periodOf) ?? "";
      return members.flatMap((member): Found[] => {
        const field = member.definition.fields.find((own) => own.type === type);
        if (!field || periodOf(member.definition) === expected) return [];
        const detail = `it stores ${formatField(field)}, and the fleet's period is ${expected} ms`;
        return [[member, "PERIOD_MISMATCH", detail]];
      });
    });
}

function lifeOf({ expireMs }: TableDefinition): number {
  return expireMs || Infinity;
}

function pairMismatches(members: readonly Member[], catalog: Catalog): Found[] {
  let longest: TableDefinition | undefined;
  const sources = new Map<Member["nodes"], string>();
  for (const { role, nodes, definition } of members) {
    if (role !== "local") continue;
    if (!longest || lifeOf(definition) > lifeOf(longest)) longest = definition;
    if (definition.name.length > (sources.get(nodes)?.length ?? 0))
      sources.set(nodes, definition.name);
  }
  return members.flatMap((member): Found[] => {
    const { role, nodes, definition } = member;
    const { name, expireMs } = definition;
    if (role === "shared") {
      if (!catalog.isBlocked(name)) return [];
      const detail = `rename it to ${name}.local, or it is summed once it is empty or cleared`;
      return [[member, "TABLE_WAS_RELAYED", detail]];
    }
    if (role === "local") {
      const source = sources.get(nodes) ?? name;
      if (source.length === name.length) return [];
      return [[member, "SECOND_LOCAL_TABLE", `${source} is used instead`]];
    }
    if (!longest || lifeOf(longest) <= lifeOf(definition)) return [];
    const other = longest.expireMs === 0 ? "never expires" : `has expire ${longest.expireMs} ms`;
    const detail = `it has expire ${expireMs} ms and ${longest.name} ${other}, so sums can vanish early`;
    return [[member, "CLUSTER_EXPIRE_SHORT", detail]];
  });
}
