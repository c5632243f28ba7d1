/** The types of the public API. They refer to nothing internal, so that internals can change. */

export interface LogEntry {
  readonly level: "info" | "warn" | "error";
  /** Stable, and listed in the docs. */
  readonly code: string;
  readonly message: string;
  /** Strings are escaped, and safe to print. */
  readonly fields: Readonly<Record<string, string | number>>;
}

/** Each has the meaning and the form of the `stickd serve` flag of that name. */
interface ConnectionOptions {
  readonly name?: string;
  readonly bind?: string;
  /** `NAME`, a pattern, or `NAME=HOST:PORT` to dial it too. With none, any name may call. */
  readonly peer?: readonly string[];
  readonly allow?: readonly string[];
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly tlsCa?: string;
  /** Without it, nothing is logged. */
  readonly onLog?: (entry: LogEntry) => void;
}

export interface SidecarOptions extends ConnectionOptions {
  readonly dataDir: string;
  readonly http?: string;
  /** What identifies a node, such as `{peer}@{address}`. */
  readonly nodeName?: string;
  /** A YAML file, for every other setting. The environment is not read. */
  readonly config?: string;
}

export interface Sidecar {
  /** `HOST:PORT` as bound, which differs from the option for port 0. */
  readonly address: string;
  readonly httpAddress: string;
  /** The fleet's values for a key, by field as in `stickd show table`, or `undefined`. */
  get(table: string, key: string): Record<string, number | string> | undefined;
  /** As `stickd set table`. Resolves to the nodes that have yet to get the change. */
  set(
    table: string,
    key: string,
    data: Readonly<Record<string, number | string>>,
    ttlMs?: number,
  ): Promise<string[]>;
  /** As `stickd clear table` for one key. Resolves to the nodes that have yet to get the change. */
  clear(table: string, key: string): Promise<string[]>;
  /** Stores what is pending, and closes everything. */
  stop(): Promise<void>;
}

export interface PeerEntry {
  /** `t`, `/t` or `peers/t` when sending; as on the wire when receiving. */
  readonly table: string;
  /** As HAProxy's `show table` prints it. */
  readonly key: string;
  /**
   * By `store` name. An array is a list, a rate its reading, a 64-bit counter a `bigint` and
   * `server_key` a string. Fields that are not sent keep their values.
   */
  readonly data: Readonly<Record<string, number | bigint | string | readonly number[]>>;
  /** Time left to live. Without it the entry has its table's full `expire`. */
  readonly ttlMs?: number;
}

export interface PeerUpdate extends PeerEntry {
  /** The node that sent it. */
  readonly peer: string;
}

export interface PeerOptions extends ConnectionOptions {
  /** Called for each entry that a node holds when it connects, and for each change after that. */
  readonly onUpdate?: (update: PeerUpdate) => void;
  /** Called once a node has listed its tables, from when on it can be sent entries. */
  readonly onConnect?: (peer: string) => void;
  readonly onDisconnect?: (peer: string) => void;
}

export interface Peer {
  /** `HOST:PORT` as bound, or `undefined` without `bind`: the peer then only dials. */
  readonly address: string | undefined;
  /**
   * Writes the entry on every connected node that has the table, and resolves to those that
   * acknowledged it. Rejects, and sends nothing, if it does not fit one of their tables.
   */
  send(entry: PeerEntry): Promise<string[]>;
  stop(): Promise<void>;
}
