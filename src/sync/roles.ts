/** Gives each table name its role, from the settings and from which names the fleet has. */
import { dataTypeNamed, MAX_ARRAY_LENGTH, type DataType } from "../protocol/data-types.js";
import type { EngineOptions, Role, TableOptions } from "./options.js";

/** stickd writes it, and takes nothing from it. */
export const STATUS_TABLE = "stickd.status";

export interface Assignment {
  readonly role: Role;
  /** What a local table and its cluster tables have in common; for other roles, the name. */
  readonly stem: string;
}

/** The field of a cluster table that is given the sum of `conn_cur`. */
export interface Carrier {
  readonly type: DataType;
  readonly element: number;
}

/** Reads `gpc0`, `gpc1`, `gpt0`, `gpc[N]` or `gpt[N]`. */
export function parseCarrier(text: string): Carrier | undefined {
  const match = /^(?:(gpc0|gpc1|gpt0)|(gpc|gpt)\[(\d+)\])$/.exec(text);
  const type = match && dataTypeNamed(match.at(1) ?? match[2]);
  const element = Number(match?.at(3) ?? 0);
  return type && element < MAX_ARRAY_LENGTH ? { type, element } : undefined;
}

/** `t` means the table `t` of a proxy or of a peers section; `/t` and `peers/t` only the latter. */
export function isNameFor(written: string, wireName: string): boolean {
  const slash = written.indexOf("/");
  if (slash >= 0) return wireName === written.slice(slash);
  return wireName === written || wireName === `/${written}`;
}

function stemOf(name: string, suffixes: readonly string[]): string | undefined {
  const suffix = suffixes.find((end) => name.endsWith(end) && name.length > end.length);
  return suffix === undefined ? undefined : name.slice(0, -suffix.length);
}

/** The same name in a proxy, for one in a peers section, and the other way round. */
function twinOf(name: string): string {
  return name.startsWith("/") ? name.slice(1) : `/${name}`;
}

export class Roles {
  /** Tables that are local only because a cluster table has no other source. */
  plainLocals: ReadonlySet<string> = new Set();
  private names: readonly string[] = [];
  private localStems: ReadonlySet<string> = new Set();

  constructor(private readonly options: EngineOptions) {}

  /** Takes the table names of every node that has listed them. */
  survey(lists: readonly (readonly string[])[]): void {
    this.names = [...new Set(lists.flat())];
    this.localStems = this.localStemsOf(this.names);
    const wanted = new Set<string>();
    for (const name of this.names) {
      const { role, stem } = this.roleOf(name);
      if (role === "cluster" || role === "others") wanted.add(stem);
    }
    const plainLocals = new Set<string>();
    for (const list of lists) {
      const ownStems = this.localStemsOf(list);
      for (const name of list) {
        if (!wanted.has(name) || ownStems.has(name) || this.declaredRole(name)) continue;
        // While nodes move from X to X.local one by one, both feed the same sums.
        if (!this.localStems.has(name) || this.plainLocals.has(name)) plainLocals.add(name);
      }
    }
    this.plainLocals = plainLocals;
  }

  roleOf(name: string): Assignment {
    const { suffixes, pairs } = this.options;
    const role = this.declaredRole(name) ?? (this.plainLocals.has(name) ? "local" : "shared");
    if (role === "shared" || role === "ignored") return { role, stem: name };
    if (role === "local") return { role, stem: stemOf(name, suffixes.local) ?? name };

    const pair = pairs.find(({ cluster }) => isNameFor(cluster, name));
    if (pair) {
      const local = this.resolve(pair.local, name);
      return { role, stem: stemOf(local, suffixes.local) ?? local };
    }
    const stem = stemOf(name, [...suffixes.cluster, ...suffixes.others]) ?? name;
    const isTwinned =
      !this.localStems.has(stem) && !this.names.includes(stem) && this.localStems.has(twinOf(stem));
    return { role, stem: isTwinned ? twinOf(stem) : stem };
  }

  /** The settings given for a table, or for the tables of a stem under any of their names. */
  settingsOf(name: string): Omit<TableOptions, "name"> {
    const { role, stem } = this.roleOf(name);
    const isSummed = role !== "shared" && role !== "ignored";
    const matches = this.options.tables.filter((table) => {
      if (isNameFor(table.name, name)) return true;
      const other = this.roleOf(this.resolve(table.name, name));
      return isSummed && other.stem === stem && other.role !== "shared" && other.role !== "ignored";
    });
    // The cap is on each node's parts, which the size of a cluster table says nothing about.
    const capped = matches.filter(
      (table) =>
        !isSummed ||
        !["cluster", "others"].includes(this.declaredRole(this.resolve(table.name, name)) ?? ""),
    );
    return {
      writeTo: matches.find((table) => table.writeTo !== undefined)?.writeTo,
      connCurAs: matches.find((table) => table.connCurAs !== undefined)?.connCurAs,
      persist: matches.find((table) => table.persist !== undefined)?.persist,
      maxEntries: capped.find((table) => table.maxEntries !== undefined)?.maxEntries,
    };
  }

  /** The wire name that a written one stands for, preferring the kind of table that `near` is. */
  private resolve(written: string, near: string): string {
    const slash = written.indexOf("/");
    if (slash >= 0) return written.slice(slash);
    const alike = near.startsWith("/") ? `/${written}` : written;
    return !this.names.includes(alike) && this.names.includes(twinOf(alike))
      ? twinOf(alike)
      : alike;
  }

  private declaredRole(name: string): Role | undefined {
    const { tables, pairs, suffixes } = this.options;
    if (isNameFor(STATUS_TABLE, name)) return "ignored";
    const set = tables.find((table) => table.role && isNameFor(table.name, name))?.role;
    if (set) return set;
    if (pairs.some(({ local }) => isNameFor(local, name))) return "local";
    if (stemOf(name, suffixes.others) !== undefined) return "others";
    if (pairs.some(({ cluster }) => isNameFor(cluster, name))) return "cluster";
    if (stemOf(name, suffixes.cluster) !== undefined) return "cluster";
    return stemOf(name, suffixes.local) === undefined ? undefined : "local";
  }

  private localStemsOf(names: readonly string[]): Set<string> {
    const locals = names.filter((name) => this.declaredRole(name) === "local");
    return new Set(locals.map((name) => this.roleOf(name).stem));
  }
}
