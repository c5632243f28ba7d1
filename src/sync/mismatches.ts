/** Finds the ways in which nodes' tables do not fit together. HAProxy itself never says. */
import { formatField, type TableDefinition } from "../protocol/definition.js";
import type { Catalog } from "./catalog.js";
import type { FleetNode } from "./fleet.js";
import type { Role } from "./options.js";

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

interface Member {
  readonly peer: string;
  readonly role: Role;
  readonly definition: TableDefinition;
}

type Found = readonly [member: Member, code: MismatchCode, detail: string];

export function findMismatches(nodes: Iterable<FleetNode>, catalog: Catalog): Mismatch[] {
  const groups = new Map<string, Member[]>();
  for (const node of nodes) {
    for (const definition of node.tables ?? []) {
      const { role, stem } = catalog.assignmentOf(definition.name);
      if (role === "ignored") continue;
      const id = `${role === "shared" ? "shared" : "summed"} ${stem}`;
      const members = groups.get(id) ?? [];
      members.push({ peer: node.name, role, definition });
      groups.set(id, members);
    }
  }
  return [...groups.values()]
    .flatMap((members) => [
      ...keyMismatches(members),
      ...periodMismatches(members),
      ...members.flatMap((member) => pairMismatches(member, members, catalog)),
    ])
    .map(([{ peer, definition }, code, detail]) => ({
      code,
      peer,
      table: definition.name,
      detail,
    }));
}

/** What most of the tables that are read have; on a tie, what the longest-known node has. */
function usual(
  members: readonly Member[],
  read: (of: TableDefinition) => string | undefined,
): string | undefined {
  const counts = new Map<string, number>();
  for (const { role, definition } of members) {
    const value = read(definition);
    const weight = role === "local" ? members.length : 1;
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

function pairMismatches(member: Member, members: readonly Member[], catalog: Catalog): Found[] {
  const { role, peer, definition } = member;
  const { name, expireMs } = definition;
  if (role === "shared") {
    const detail = `rename it to ${name}.local, or it is summed once it is empty or cleared`;
    return catalog.isBlocked(name) ? [[member, "TABLE_WAS_RELAYED", detail]] : [];
  }
  const locals = members.filter((other) => other.role === "local");
  if (role === "local") {
    const rival = locals.find(
      (other) => other.peer === peer && other.definition.name.length > name.length,
    );
    return rival
      ? [[member, "SECOND_LOCAL_TABLE", `${rival.definition.name} is used instead`]]
      : [];
  }
  const longer = locals.find(
    (local) =>
      expireMs > 0 && (local.definition.expireMs === 0 || local.definition.expireMs > expireMs),
  )?.definition;
  if (!longer) return [];
  const other = longer.expireMs === 0 ? "never expires" : `has expire ${longer.expireMs} ms`;
  const detail = `it has expire ${expireMs} ms and ${longer.name} ${other}, so sums can vanish early`;
  return [[member, "CLUSTER_EXPIRE_SHORT", detail]];
}
