/** Gives each table name its role, from the settings and from which names the fleet has. */
import { dataTypeNamed, MAX_ARRAY_LENGTH, type DataType } from "../../protocol/data-types.js";
import { STATS_WIRE_NAMES } from "../../protocol/stats.js";
import { STATUS_WIRE_NAMES } from "../../protocol/status.js";
import type { EngineOptions, Role, TableOptions } from "./options.js";

/** stickd writes them, and takes nothing from them. */
const RESERVED_NAMES = new Set([...STATUS_WIRE_NAMES, ...STATS_WIRE_NAMES]);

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

interface TableSettings extends Pick<TableOptions, "writeTo" | "persist" | "maxEntries" | "size"> {
  readonly keepCounts: boolean;
  readonly carrier?: Carrier;
}

const NO_SETTINGS: TableSettings = { keepCounts: false };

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

/** The tables of the settings that one name or stem stands for, in their order there. */
type TableIndex = Map<string, TableOptions[]>;

function addTo(index: TableIndex, key: string, table: TableOptions): void {
  index.set(key, [...(index.get(key) ?? []), table]);
}

/** Names come from peers, so the answers that are remembered have a limit. */
const MAX_REMEMBERED = 16_384;

export class Roles {
  private plain: ReadonlySet<string> = new Set();
  private names: ReadonlySet<string> = new Set();
  private localStems: ReadonlySet<string> = new Set();
  private readonly assignments = new Map<string, Assignment>();
  /** The roles that follow from the name alone, which outlast a survey. */
  private readonly settled = new Map<string, Assignment>();
  private readonly byName: TableIndex = new Map();
  /** One for the tables of peers sections, and one for those of proxies. */
  private readonly byStem = new Map<boolean, TableIndex>();
  private readonly places: ReadonlyMap<TableOptions, number>;

  constructor(private readonly options: EngineOptions) {
    this.places = new Map(options.tables.map((table, place) => [table, place]));
    for (const table of options.tables) {
      const { name } = table;
      const slash = name.indexOf("/");
      const wireNames = slash >= 0 ? [name.slice(slash)] : [name, `/${name}`];
      for (const wireName of wireNames) addTo(this.byName, wireName, table);
    }
  }

  /** Tables that are local only because a cluster table has no other source. */
  get plainLocals(): ReadonlySet<string> {
    return this.plain;
  }

  set plainLocals(names: ReadonlySet<string>) {
    this.plain = names;
    this.assignments.clear();
    this.byStem.clear();
  }

  /** Takes the table names of every node that has listed them. */
  survey(lists: readonly (readonly string[])[]): void {
    const names = new Set<string>();
    for (const list of lists) for (const name of list) names.add(name);
    this.names = names;
    if (this.settled.size > 2 * names.size)
      for (const name of this.settled.keys()) if (!names.has(name)) this.settled.delete(name);
    this.localStems = this.localStemsOf([...names]);
    const wanted = new Set<string>();
    for (const name of this.names) {
      const { role } = this.settledOf(name);
      if (role === "cluster" || role === "others") wanted.add(this.assign(name).stem);
    }
    const plainLocals = new Set<string>();
    for (const list of lists) {
      if (!list.some((name) => wanted.has(name))) continue;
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
    const settled = this.settledOf(name);
    if (settled.role === "local" || settled.role === "ignored") return settled;
    if (settled.role === "shared" && !this.plain.has(name)) return settled;
    let assignment = this.assignments.get(name);
    if (!assignment) {
      if (this.assignments.size >= MAX_REMEMBERED) this.assignments.clear();
      this.assignments.set(name, (assignment = this.assign(name)));
    }
    return assignment;
  }

  /** What the table is unless it is a plain local one. A cluster table's stem is left to `assign`. */
  private settledOf(name: string): Assignment {
    let settled = this.settled.get(name);
    if (!settled) {
      if (this.settled.size >= MAX_REMEMBERED) this.settled.clear();
      const role = this.declaredRole(name) ?? "shared";
      const stem = role === "local" ? stemOf(name, this.options.suffixes.local) : undefined;
      this.settled.set(name, (settled = { role, stem: stem ?? name }));
    }
    return settled;
  }

  private assign(name: string): Assignment {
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
      !this.localStems.has(stem) && !this.names.has(stem) && this.localStems.has(twinOf(stem));
    return { role, stem: isTwinned ? twinOf(stem) : stem };
  }

  /** The settings given for a table, or for the tables of a stem under any of their names. */
  settingsOf(name: string): TableSettings {
    const { role, stem } = this.roleOf(name);
    const isSummed = role !== "shared" && role !== "ignored";
    if (!isSummed && !this.byName.has(name)) return NO_SETTINGS;
    const ofStem = isSummed ? this.tablesOfStem(stem, name) : [];
    const matches = [...(this.byName.get(name) ?? []), ...ofStem].sort(
      (a, b) => (this.places.get(a) ?? 0) - (this.places.get(b) ?? 0),
    );
    // The cap is on each node's parts, which the size of a cluster table says nothing about.
    const capped = matches.filter(
      (table) =>
        !isSummed ||
        !["cluster", "others"].includes(this.declaredRole(this.resolve(table.name, name)) ?? ""),
    );
    const connCurAs = matches.find((table) => table.connCurAs !== undefined)?.connCurAs;
    const keepCounts =
      isSummed &&
      (matches.find((table) => table.keepCounts !== undefined)?.keepCounts ??
        this.options.keepCounts);
    const sizeAmong = (tables: readonly TableOptions[]): number | undefined =>
      tables.find((table) => table.size !== undefined)?.size;
    // Counts that are to be kept outlast their entries on the node, so its size does not limit them.
    const sizeCap = keepCounts ? undefined : sizeAmong(capped);
    return {
      keepCounts,
      size: sizeAmong(this.byName.get(name) ?? []),
      writeTo: matches.find((table) => table.writeTo !== undefined)?.writeTo,
      carrier: connCurAs === undefined ? undefined : parseCarrier(connCurAs),
      persist: matches.find((table) => table.persist !== undefined)?.persist,
      maxEntries: capped.find((table) => table.maxEntries !== undefined)?.maxEntries ?? sizeCap,
    };
  }

  private tablesOfStem(stem: string, near: string): TableOptions[] {
    let index = this.byStem.get(near.startsWith("/"));
    if (!index) {
      this.byStem.set(near.startsWith("/"), (index = new Map<string, TableOptions[]>()));
      for (const table of this.options.tables) {
        const own = this.roleOf(this.resolve(table.name, near));
        if (own.role !== "shared" && own.role !== "ignored") addTo(index, own.stem, table);
      }
    }
    return index.get(stem) ?? [];
  }

  /** The wire name that a written one stands for, preferring the kind of table that `near` is. */
  private resolve(written: string, near: string): string {
    const slash = written.indexOf("/");
    if (slash >= 0) return written.slice(slash);
    const alike = near.startsWith("/") ? `/${written}` : written;
    return !this.names.has(alike) && this.names.has(twinOf(alike)) ? twinOf(alike) : alike;
  }

  private declaredRole(name: string): Role | undefined {
    const { pairs, suffixes } = this.options;
    if (RESERVED_NAMES.has(name)) return "ignored";
    const set = this.byName.get(name)?.find((table) => table.role)?.role;
    if (set) return set;
    if (pairs.some(({ local }) => isNameFor(local, name))) return "local";
    if (stemOf(name, suffixes.others) !== undefined) return "others";
    if (pairs.some(({ cluster }) => isNameFor(cluster, name))) return "cluster";
    if (stemOf(name, suffixes.cluster) !== undefined) return "cluster";
    return stemOf(name, suffixes.local) === undefined ? undefined : "local";
  }

  private localStemsOf(names: readonly string[]): Set<string> {
    const locals = names.filter((name) => this.settledOf(name).role === "local");
    return new Set(locals.map((name) => this.roleOf(name).stem));
  }
}
