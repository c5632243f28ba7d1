/** What every table of one engine shares, and what identifies a table. */
import type { KeyType } from "../../protocol/definition.js";
import type { HashSeed } from "../../table/hash.js";
import type { KeyShape } from "../../table/key-index.js";
import type { Table } from "./catalog.js";
import type { Fleet, FleetNode } from "../fleet/fleet.js";
import type { ServerNames } from "../values/server-names.js";
import type { SummedTable } from "./summed-table.js";

/** Is told of what a change log cannot show, since it is gone. Each call comes just before that. */
export interface StoreListener {
  keyRemoved(table: Table, row: number): void;
  partRemoved(table: SummedTable, part: number): void;
  tableOpened(table: Table): void;
  tableDropped(table: Table): void;
  nodeForgotten(node: FleetNode): void;
}

export interface Context {
  readonly fleet: Fleet;
  readonly names: ServerNames;
  readonly seed: HashSeed;
  listener: StoreListener | undefined;
  /** The clock that versions are read from. Only a sidecar that works with others has one. */
  sharedClock: (() => number) | undefined;
}

/** Nodes that disagree on the key get a table each, so their entries are never mixed. */
export interface TableIdentity {
  /** A shared table's wire name, or the stem that a local table and its cluster tables share. */
  readonly name: string;
  readonly keyType: KeyType;
  readonly keySize: number;
}

export function keyShapeOf({ keyType, keySize }: TableIdentity): KeyShape {
  const isText = keyType === "string";
  return { isText, maxBytes: isText ? keySize - 1 : keySize };
}
