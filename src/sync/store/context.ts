/** What every table of one engine shares, and what identifies a table. */
import type { KeyType } from "../../protocol/definition.js";
import type { HashSeed } from "../../table/hash.js";
import type { KeyShape } from "../../table/key-index.js";
import type { VersionClock } from "../fleet/clock.js";
import type { Fleet } from "../fleet/fleet.js";
import type { Cell } from "../values/layout.js";
import type { ServerNames } from "../values/server-names.js";

export interface Context {
  readonly fleet: Fleet;
  readonly names: ServerNames;
  readonly seed: HashSeed;
  clock: VersionClock;
  peakWatcher?: PeakWatcher;
}

/** Is told of the highest values of one field. A row stands for its key until it leaves. */
export interface PeakSink {
  /**
   * Takes a value above 0 that the key has had. Returns the key's level, from 1 to 1023, which stands
   * for its peak and is given back with its next value. The first time, `level` is 0.
   */
  offer(row: number, level: number, value: number): number;
  /** Comes just before. */
  leave(row: number): void;
}

export interface PeakWatcher {
  /** When peaks were last forgotten. */
  sinceMs: number;
  /** For so many more keys that end, the peaks are remembered. */
  roomForEnded: number;
  sinkFor(table: object, cell: Cell): PeakSink | undefined;
}

/** Nodes that disagree on the key get a table each, so their entries are never mixed. */
export interface TableIdentity {
  /** A shared table's wire name, or the stem that a local table and its cluster tables share. */
  readonly name: string;
  readonly keyType: KeyType;
  readonly keySize: number;
}

/** Is told of what a table's change logs cannot show, since it is gone. Each call comes just before. */
export interface Removals {
  keyRemoved(row: number): void;
  partRemoved(part: number): void;
}

export function keyShapeOf({ keyType, keySize }: TableIdentity): KeyShape {
  const isText = keyType === "string";
  return { isText, maxBytes: isText ? keySize - 1 : keySize };
}
