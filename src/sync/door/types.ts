/** What passes through the door. Names are as on the wire, one character per byte. */
import type { DataKind, DataType } from "../../protocol/data-types.js";
import type { Field, KeyType, TableDefinition } from "../../protocol/definition.js";
import type { Role } from "../fleet/options.js";

/** Stands for a stored table, and shows its present figures. Only the door gives these out. */
export interface TableHandle {
  readonly kind: "shared" | "summed";
  readonly identity: { readonly name: string; readonly keyType: KeyType; readonly keySize: number };
  readonly size: number;
  /** In a summed table, per node. */
  readonly maxEntries: number;
  readonly evictions: number;
  readonly expiries: number;
  /** False under `persist: false`. */
  readonly isPersistent: boolean;
}

/** Stands for a node until it is forgotten. If the name returns, it gets another handle. */
export interface NodeHandle {
  readonly name: string;
}

export type Author = NodeHandle | "operator" | "forgotten" | "kept";

/** One value: a field, or one element of an array. */
export interface Cell {
  readonly type: DataType;
  readonly kind: DataKind;
  readonly element: number;
  readonly periodMs: number;
}

/** Where a node is connected: to this sidecar, only to another, or to none. */
export type Presence = "here" | "elsewhere" | "absent";

export interface NodeStatus {
  readonly handle: NodeHandle;
  readonly name: string;
  /** As of its last complete lesson; `undefined` before the first. */
  readonly tables: readonly TableDefinition[] | undefined;
  readonly presence: Presence;
  readonly absentSinceMs: number | undefined;
  readonly lastUpdateMs: number | undefined;
}

export interface ConnectionStatus {
  readonly sinceMs: number;
  /** We read its tables, then it takes what it is owed; `waiting` is for its own resync to end. */
  readonly resync: "learning" | "waiting" | "teaching" | "finished";
  readonly tableCount: number;
}

/** In updates, on the present connection. */
export interface Traffic {
  readonly received: number;
  readonly sent: number;
  readonly unsent: number;
  readonly unacknowledged: number;
}

export interface TableTraffic extends Traffic {
  readonly name: string;
  readonly role: Role;
}

/** A checkpoint, taken just after a change. */
export interface Mark {
  /** Those that the change is meant for. */
  readonly nodes: readonly NodeHandle[];
  /** Of a node elsewhere this tells what its sidecar has, not what the node has. */
  isReachedBy(node: NodeHandle): boolean;
}

export interface ValueRecord {
  /** Of any table. It is matched by its type, element and period. */
  readonly cell: Cell;
  /** Low and high for a 64-bit counter, `curr` and `prev` for a rate, none for `server_key`. */
  readonly words: readonly number[];
  /** When a rate's period began, by the time of day. Without it, now. */
  readonly startedAt?: number;
  readonly serverKey?: string;
}

/** A shared table's entry, or one part of a sum. */
export interface PartRecord {
  /** `undefined` for an operator. */
  readonly node: string | undefined;
  /** It holds what nodes have lost, under `keep-counts`. */
  readonly isKept?: boolean;
  /** By the time of day; `null` for never. */
  readonly endsAt: number | null;
  readonly values: readonly ValueRecord[];
}

export interface TagRecord {
  /** `undefined` for an operator. */
  readonly node: string | undefined;
  /** By the time of day. */
  readonly setAt: number;
  readonly values: readonly ValueRecord[];
}

export interface TableRecord extends Pick<TableHandle, "kind" | "identity"> {
  readonly fields: readonly Field[];
  readonly hasRelayed: boolean;
}

export interface KeyRecord {
  /** One object for all of a table's keys. */
  readonly table: TableRecord;
  readonly key: Buffer;
  /** Exactly one in a shared table. */
  readonly parts: readonly PartRecord[];
  readonly isMixed: boolean;
  readonly tags: readonly TagRecord[];
}

export interface NodeRecord {
  readonly name: string;
  readonly tables: readonly TableDefinition[] | undefined;
  /** Those of its tables that were local where the record was made. */
  readonly localNames: readonly string[];
}
