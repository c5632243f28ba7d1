/** Gives a configuration's tables the roles that the engine would, by asking the engine's `Roles`. */
import { escapeText } from "../../protocol/text.js";
import { Roles, type Assignment, type EngineOptions } from "../../sync/index.js";
import { groupBy } from "../groups.js";
import type { ConfigTable, HaproxyConfig } from "../haproxy/model.js";

export interface CheckedTable extends ConfigTable, Assignment {
  /** The `id`, escaped for messages. */
  readonly label: string;
  /** If false, stickd never sees the table, and `role` is the one that it would get. */
  readonly isReplicated: boolean;
  /** What stickd's own settings say of it. */
  readonly settings: ReturnType<Roles["settingsOf"]>;
}

function surveyed(tables: readonly ConfigTable[], options: EngineOptions): Roles {
  const roles = new Roles(options);
  roles.survey([tables.map(({ name }) => name)]);
  return roles;
}

export function assignRoles(config: HaproxyConfig, options: EngineOptions): CheckedTable[] {
  const enabled = new Set<string | undefined>(
    config.sections.flatMap(({ name, disabled }) => (disabled ? [] : name)),
  );
  const replicated = new Set(config.tables.filter(({ peers }) => enabled.has(peers)));
  const actual = surveyed([...replicated], options);
  const intended = surveyed(config.tables, options);
  return config.tables.map((table) => {
    const isReplicated = replicated.has(table);
    const roles = isReplicated ? actual : intended;
    const [assignment, settings] = [roles.roleOf(table.name), roles.settingsOf(table.name)];
    return { ...table, ...assignment, label: escapeText(table.id), isReplicated, settings };
  });
}

/** An others table is a cluster table with different sums: the same rules hold for it. */
export function isCluster({ role }: CheckedTable): boolean {
  return role === "cluster" || role === "others";
}

/** The other half of each pair. */
export class Pairs {
  readonly #locals: ReadonlyMap<string, CheckedTable[]>;
  readonly #clusters: ReadonlyMap<string, CheckedTable[]>;

  constructor(tables: readonly CheckedTable[]) {
    this.#locals = groupBy(
      tables.filter(({ role }) => role === "local"),
      ({ stem }) => stem,
    );
    this.#clusters = groupBy(tables.filter(isCluster), ({ stem }) => stem);
  }

  localsOf(cluster: CheckedTable): readonly CheckedTable[] {
    return nearestTo(cluster, this.#locals.get(cluster.stem));
  }

  clustersOf(local: CheckedTable): readonly CheckedTable[] {
    return nearestTo(local, this.#clusters.get(local.stem));
  }
}

/** Two peers sections may lead to two fleets that use the same names, so its own comes first. */
function nearestTo(
  table: CheckedTable,
  others: readonly CheckedTable[] = [],
): readonly CheckedTable[] {
  const beside = others.filter(({ peers }) => peers === table.peers);
  return beside.length > 0 ? beside : others;
}
