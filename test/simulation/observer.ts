/** What happens in the model, for an oracle to follow. Nothing here comes from an engine's state. */
import type { Row, StickTable, Value } from "./stick-table.js";
import type { Update } from "./wire.js";
import type { FakeNode, Sidecar } from "./world.js";

/** A write into a node's table that the node did not make itself. */
export interface Write {
  readonly table: StickTable;
  readonly row: Row;
  /** The values that were written. */
  readonly cells: readonly string[];
  readonly before: Row["values"];
  /** A peer's name, or the entry of the old process in a hand-over. */
  readonly from: string | Row;
}

export interface Request {
  readonly table: StickTable;
  readonly row: Row;
  readonly added: Record<string, number>;
  readonly set: Record<string, Value>;
  readonly before: Row["values"];
}

export type Command =
  | { kind: "set"; table: string; key: string; values: Record<string, number> }
  | { kind: "clear"; table: string; key?: string };

export interface Observer {
  served(node: FakeNode, request: Request): void;
  written(node: FakeNode, write: Write): void;
  sent(node: FakeNode, peer: string, update: Update, row: Row): void;
  arrived(node: FakeNode, sidecar: Sidecar, update: Update): void;
  /** The node has answered a resync request. */
  taught(node: FakeNode, peer: string): void;
  /** Its process is replaced by one that inherits nothing. */
  lostTables(node: FakeNode): void;
  connected(node: FakeNode, sidecar: Sidecar): void;
  /** The sidecar learns of it within `noticeMs`. */
  parted(node: FakeNode, sidecar: Sidecar, noticeMs: number): void;
  killed(sidecar: Sidecar): void;
  started(sidecar: Sidecar): void;
  /** Whether Redis now carries all of this sidecar's messages. */
  linked(sidecar: Sidecar, isLinked: boolean): void;
  commanded(sidecar: Sidecar, command: Command): void;
}
