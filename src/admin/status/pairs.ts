/** Local tables whose sums go nowhere, and cluster tables that nothing fills. Most are misspelt. */
import { groupBy } from "../../config/groups.js";
import { suggest } from "../../config/suggest.js";
import type { TableDefinition } from "../../protocol/definition.js";
import { escapeWord } from "../../protocol/text.js";
import type { Assignment, Door } from "../../sync/index.js";
import { each, someOf, type Findings } from "./problem.js";

type Table = TableDefinition & Assignment;

/** Comparing spellings is slow, and the peers wait meanwhile. */
const MAX_COMPARED = 100;
const MAX_SEARCHES = 40;
const MAX_COMPARED_LENGTH = 64;

function tablesOf(door: Door): Table[] {
  const tables = new Map<string, Table>();
  // Nodes with the same tables share one list.
  for (const list of new Set(door.describeNodes().map((node) => node.tables ?? []))) {
    for (const definition of list) {
      const { name } = definition;
      if (!tables.has(name)) tables.set(name, { ...definition, ...door.assignmentOf(name) });
    }
  }
  return [...tables.values()];
}

/** As the `table` line of a peers section has it. */
function written(name: string): string {
  return escapeWord(name.replace(/^\//, ""));
}

function spelledLike(wanted: string, spare: readonly Table[]): Table | undefined {
  return spare
    .filter(({ name }) => Math.abs(name.length - wanted.length) <= 2)
    .slice(0, wanted.length <= MAX_COMPARED_LENGTH ? MAX_COMPARED : 0)
    .find(({ name }) => suggest(wanted, [name]) !== "");
}

/** The table that was probably meant to be called `wanted`. */
function nearMatch(table: Table, wanted: string, spare: readonly Table[]): Table | undefined {
  const isAlike = ({ name, keyType, fields }: Table): boolean =>
    name.startsWith(table.stem) &&
    /[._-]/.test(name.charAt(table.stem.length)) &&
    keyType === table.keyType &&
    fields.some(({ type }) => table.fields.some((own) => own.type === type));
  return spelledLike(wanted, spare) ?? spare.find(isAlike);
}

function isCluster({ role }: Table): boolean {
  return role === "cluster" || role === "others";
}

/** Names a pair's half: the other one, with `isOther`. */
function halfOf(table: Table, isOther = false): string {
  return `${table.stem}.${isCluster(table) === isOther ? "local" : "clust"}`;
}

/**
 * A node may only count or only read, so a half that it lacks and others have is a fault only if it
 * has a table of nearly that name.
 */
function misspeltOnSome(door: Door, tables: readonly Table[]): Findings {
  const byName = new Map(tables.map((table) => [table.name, table]));
  const isHalf = (table: Table): boolean => isCluster(table) || table.role === "local";
  const inFleet = new Set(tables.filter(isHalf).map((table) => halfOf(table)));
  const lacking = [...groupBy(door.describeNodes(), (node) => node.tables)].flatMap(
    ([list = [], nodes]) => {
      const own = list.flatMap(({ name }) => byName.get(name) ?? []);
      const halves = own.filter(isHalf);
      const held = new Set(halves.map((table) => halfOf(table)));
      const spare = own.filter(({ role }) => role === "shared");
      return halves
        .map((table) => ({ table, wanted: halfOf(table, true), spare, nodes }))
        .filter(({ wanted }) => spare.length > 0 && inFleet.has(wanted) && !held.has(wanted));
    },
  );
  const found = lacking.slice(0, MAX_SEARCHES).flatMap((lack) => {
    const near = spelledLike(lack.wanted, lack.spare);
    return near ? { ...lack, near } : [];
  });
  return each([...groupBy(found, ({ near }) => near).values()], (alike) => {
    const [{ table, wanted, near }] = alike;
    const names = new Set(alike.flatMap(({ nodes }) => nodes.map(({ name }) => escapeWord(name))));
    const where = `${written(table.name)} on ${someOf([...names].sort())}`;
    return {
      code: isCluster(table) ? "NO_LOCAL_TABLE" : "NO_CLUSTER_TABLE",
      message: isCluster(table)
        ? `${where} has no local table, so what is counted there is not in the sums`
        : `${where} has no cluster table, so the sums do not arrive there`,
      fix: `rename ${written(near.name)} to ${written(wanted)} there`,
    };
  });
}

export function pairProblems(door: Door): Findings[] {
  const tables = tablesOf(door);
  const locals = tables.filter(({ role }) => role === "local");
  const clusters = tables.filter(isCluster);
  const shared = tables.filter(({ role }) => role === "shared");
  const read = new Set(clusters.map(({ stem }) => stem));
  // A table that is still shared, and will be a local one, is among the mismatches.
  const filled = new Set([...locals, ...shared].map(({ stem }) => stem));
  const unfilled = clusters.filter(({ stem }) => !filled.has(stem));
  const named = new Set<Table>();
  const unread = each(
    locals.filter(({ stem }) => !read.has(stem)),
    (table) => {
      const near = nearMatch(table, `${table.stem}.clust`, [...unfilled, ...shared]);
      if (near) named.add(near);
      const [own, wanted] = [written(table.name), `${written(table.stem)}.clust`];
      return {
        code: "NO_CLUSTER_TABLE",
        message: `${own} has no cluster table, so no node gets its sums`,
        fix: near
          ? `rename ${written(near.name)} to ${wanted}, or pair them with --pair ${own}=${written(near.name)}`
          : `add the table ${wanted} beside it, with the same type and store`,
      };
    },
  );
  const empty = each(
    unfilled.filter((table) => !named.has(table)),
    (table) => {
      const near = nearMatch(table, `${table.stem}.local`, shared);
      const [own, wanted] = [written(table.name), `${written(table.stem)}.local`];
      return {
        code: "NO_LOCAL_TABLE",
        message: `${own} has no local table, so no node's counts reach it`,
        fix: near
          ? `rename ${written(near.name)} to ${wanted}, or pair them with --pair ${written(near.name)}=${own}`
          : `add the table ${wanted} beside it, and track that one`,
      };
    },
  );
  return [unread, empty, misspeltOnSome(door, tables)];
}
