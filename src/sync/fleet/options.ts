/** The settings that shape the engine. Table names are written as users do: `t`, `/t` or `peers/t`. */

export type Role = "cluster" | "others" | "local" | "shared" | "ignored";

/** `undeclared`: a cluster table may or may not have `write-to`; the wire does not show it. */
export type WriteTo = "undeclared" | "native" | "emulate";

export interface Pair {
  readonly local: string;
  readonly cluster: string;
}

export interface Suffixes {
  readonly local: readonly string[];
  readonly cluster: readonly string[];
  readonly others: readonly string[];
}

/** Settings for one table. Those of a pair may be given under either of its names. */
export interface TableOptions {
  readonly name: string;
  readonly role?: Role;
  readonly writeTo?: WriteTo;
  readonly maxEntries?: number;
  /** Its `size` on the nodes. It is this table's alone, not the pair's, and the cap unless one is given. */
  readonly size?: number;
  /** Its `brates-factor` on the nodes, by which their `show table` multiplies byte rates. */
  readonly bratesFactor?: number;
  readonly keepCounts?: boolean;
  /** A `gpc` or `gpt` field, such as `gpc1` or `gpt[2]`, that carries the sum of `conn_cur`. */
  readonly connCurAs?: string;
  /** False keeps the table's entries off the disk. */
  readonly persist?: boolean;
}

export interface EngineOptions {
  readonly pairs: readonly Pair[];
  readonly suffixes: Suffixes;
  readonly tables: readonly TableOptions[];
  readonly writeTo: WriteTo;
  readonly relay: boolean;
  /** For a shared table, and for each node's parts of a local table. */
  readonly maxEntries: number;
  /** For all tables together. */
  readonly maxMemoryBytes: number;
  readonly forgetAfterMs: number;
  /** Counts that a node evicts, or leaves behind when it is forgotten, stay in the sums. */
  readonly keepCounts: boolean;
}

export const DEFAULT_ENGINE_OPTIONS: EngineOptions = {
  pairs: [],
  suffixes: {
    local: [".local", ".uncombined"],
    cluster: [".clust", ".cluster", ".agg", ".aggr", ".aggregate"],
    others: [".others"],
  },
  tables: [],
  writeTo: "undeclared",
  relay: true,
  maxEntries: 2_000_000,
  maxMemoryBytes: Infinity,
  forgetAfterMs: 3_600_000,
  keepCounts: false,
};
