/** How history follows each key's highest fleet-wide values. store/peaks.ts finds them. */
import type { Engine } from "../engine.js";
import type { PeakSink } from "../store/context.js";
import { SummedTable } from "../store/summed-table.js";
import { sliceOf } from "./reading.js";
import type { Cell, TableHandle } from "./types.js";

export type { PeakSink };

/** Per turn and for all tables. Past this, a key that ends and returns in one turn counts twice. */
const MAX_ENDED_KEYS = 500_000;

const slice = sliceOf(Buffer.alloc(0));

function summed(handle: TableHandle): SummedTable {
  if (handle instanceof SummedTable) return handle;
  throw new Error(`${handle.identity.name} has no sums, and so no peaks`);
}

export class PeakDoor {
  private readonly watcher;

  /**
   * Must be made before the engine has tables. `sinkFor` is asked once for each rate and `conn_cur`
   * of each summed table.
   */
  constructor(
    private readonly engine: Engine,
    sinkFor: (table: TableHandle, cell: Cell) => PeakSink | undefined,
  ) {
    this.watcher = { sinceMs: Infinity, roomForEnded: MAX_ENDED_KEYS, sinkFor };
    engine.context.peakWatcher = this.watcher;
  }

  /** Says when the present turn began, on the engine's clock. */
  begin(sinceMs: number): void {
    this.watcher.sinceMs = sinceMs;
    this.watcher.roomForEnded = MAX_ENDED_KEYS;
  }

  /** Forgets the table's peaks. */
  turn(table: TableHandle): void {
    summed(table).peaks?.turn();
  }

  /**
   * Brings the sinks up to date with a few keys, from the position `from` on. Returns
   * where to go on, or -1 at the end.
   */
  settle(table: TableHandle, from: number): number {
    return summed(table).peaks?.settleFrom(from) ?? -1;
  }

  /** For a row that a sink was told of, and that has not left. The bytes last until the next call. */
  keyOf(table: TableHandle, row: number): Uint8Array {
    summed(table).index.readKey(row, slice);
    return slice.keyBytes.subarray(0, slice.keyLength);
  }

  /** Whether it has `persist: false`, be its nodes here, absent or at other sites. */
  isPrivate(table: TableHandle): boolean {
    const { catalog } = this.engine;
    const isOff = ({ name }: { name: string }): boolean =>
      catalog.roles.settingsOf(name).persist === false;
    return !table.isPersistent || catalog.definitionsOf(summed(table)).some(isOff);
  }
}
