/** Reads a table's keys for listings and exports. Only what is asked for is read, into reused objects. */
import type { Field } from "../../protocol/definition.js";
import type { KeySlice } from "../../table/key-index.js";
import { NONE, Rows } from "../../table/rows.js";
import { KEPT, SELF } from "../fleet/fleet.js";
import type { Table } from "../store/catalog.js";
import type { Context } from "../store/context.js";
import { SERVER_FIELDS } from "../store/tags.js";
import { fieldsOf, Layout, type Cell as StoredCell } from "../values/layout.js";
import { rateOf } from "../values/projection.js";
import type { ServerNames } from "../values/server-names.js";
import type { Author, Cell, TableHandle } from "./types.js";

/** In the order of `show table`. */
function cellsOf(layout: Layout): Cell[] {
  return fieldsOf(layout.cells).flatMap(({ type, length, periodMs }) =>
    Array.from({ length }, (_, element) => layout.find(type, element, periodMs) ?? []).flat(),
  );
}

/** The cells that a table of this kind would have for the fields. */
export function cellsFor(fields: readonly Field[], kind: TableHandle["kind"]): Cell[] {
  const layout = new Layout(new Rows());
  layout.extend(fields);
  const hasServer = SERVER_FIELDS.some(({ type }) => layout.find(type, 0, 0));
  if (kind === "summed" && hasServer) layout.extend(SERVER_FIELDS);
  return cellsOf(layout);
}

export function sliceOf(keyBytes: Buffer): KeySlice {
  return { keyBytes, keyStart: 0, keyLength: keyBytes.length };
}

/** The values of a key or of a part. A cell must come from the same reader's list for it. */
export interface Values {
  /** A rate as HAProxy would show it, `server_key` as a string, and a `bigint` only past 2^53. */
  get(cell: Cell, nowMs: number): number | bigint | string;
  /** A rate as it is stored. The result lasts until the next call. */
  rate(cell: Cell): Readonly<{ curr: number; prev: number; startMs: number }>;
}

class RowValues implements Values {
  row = NONE;
  private readonly storedRate = { curr: 0, prev: 0, startMs: 0 };

  constructor(
    private readonly rows: Rows,
    private readonly names: ServerNames,
  ) {}

  get(cell: StoredCell, nowMs: number): number | bigint | string {
    const { rows, row } = this;
    const word = rows.get(row, cell.column);
    switch (cell.kind) {
      case "rate":
        return rateOf(rows, row, cell, nowMs).reading(cell.periodMs);
      case "counter64": {
        const high = rows.get(row, cell.column + 1);
        return high < 2 ** 21 ? high * 2 ** 32 + word : (BigInt(high) << 32n) + BigInt(word);
      }
      case "serverId":
        return word | 0;
      case "serverKey":
        return this.names.nameOf(word);
      default:
        return word;
    }
  }

  rate(cell: StoredCell): ReturnType<Values["rate"]> {
    const { rows, row, storedRate } = this;
    storedRate.curr = rows.get(row, cell.column);
    storedRate.prev = rows.get(row, cell.column + 1);
    storedRate.startMs = rows.getTime(row, cell.startColumn);
    return storedRate;
  }
}

export interface Changes {
  /** Puts the reader on each key of the next slice, of about `limit` keys, and calls `visit`. */
  read(limit: number, visit: () => void): void;
  isCaughtUp(): boolean;
  close(): void;
}

/**
 * Stands on one key at a time, until the engine next runs. A walk can be spread over many slices,
 * and meets every key that lives throughout exactly once.
 */
export class Reader {
  /** Where `next` goes on from. Another reader of the table can take it up. */
  position = 1;
  private readonly current: RowValues;
  private readonly part: RowValues;
  private readonly slice = sliceOf(Buffer.alloc(0));

  constructor(
    private readonly table: Table,
    private readonly context: Context,
  ) {
    this.current = new RowValues(table.rows, context.names);
    this.part = new RowValues(this.partLayout.rows, context.names);
  }

  /** The position past the last key. */
  get end(): number {
    return this.table.rows.end;
  }

  /** Of the current key. Sums are up to date only after `endMs`. */
  get values(): Values {
    return this.current;
  }

  /** Whether the current key of a shared table holds values from more than one node. */
  get isMixed(): boolean {
    return this.table.kind === "shared" && this.table.isMixed(this.current.row);
  }

  private get partLayout(): Layout {
    return (this.table.kind === "shared" ? this.table : this.table.parts).layout;
  }

  cells(): Cell[] {
    return cellsOf(this.table.layout);
  }

  partCells(): Cell[] {
    return cellsOf(this.partLayout);
  }

  /** Moves to the next key, if there is one before the position `until`. It may have ended. */
  next(until: number): boolean {
    const { rows } = this.table;
    while (this.position < until) {
      this.current.row = this.position++;
      if (rows.isUsed(this.current.row)) return true;
    }
    return false;
  }

  /** Moves to the key, if it is stored. It may have ended. */
  find(key: Buffer): boolean {
    this.table.index.select(sliceOf(key));
    this.current.row = this.table.index.find();
    return this.current.row !== NONE;
  }

  /** The bytes last until the table is next used. */
  key(): Uint8Array {
    const { slice } = this;
    this.table.index.readKey(this.current.row, slice);
    return slice.keyBytes.subarray(0, slice.keyLength);
  }

  /** Brings the key's sums up to date, and returns when it ends. */
  endMs(nowMs: number): number {
    const { table } = this;
    const { row } = this.current;
    if (table.kind === "shared") return table.ends.get(row);
    table.merge(row, nowMs);
    return table.endOf(row);
  }

  /** Who wrote a shared table's entry last. A sum has no author. */
  author(): Author {
    const { table } = this;
    return this.authorWith(table.kind === "shared" ? table.originOf(this.current.row) : SELF);
  }

  /** A shared table's entry has none. */
  eachPart(visit: (values: Values, author: Author, endMs: number) => void): void {
    if (this.table.kind === "shared") return;
    const { parts } = this.table;
    for (let part = parts.firstOf(this.current.row); part !== NONE; part = parts.after(part)) {
      this.part.row = part;
      const nodeId = parts.nodeOf(part);
      visit(this.part, nodeId === KEPT ? "kept" : this.authorWith(nodeId), parts.endOf(part));
    }
  }

  /** The last change of a tag in a summed table. `undefined` if it was never set, or is no tag. */
  tagChange(cell: Cell): { author: Author; atMs: number } | undefined {
    if (this.table.kind === "shared") return undefined;
    const { tags } = this.table;
    const { row } = this.current;
    const tag = tags.tagOf(cell);
    if (!tag || tags.authorOf(row, tag) === 0) return undefined;
    return { author: this.authorWith(tags.authorOf(row, tag)), atMs: tags.changedAtMs(row, tag) };
  }

  /** The keys that change from now on. Falling behind costs no queue: each key comes once. */
  follow(): Changes {
    const { table } = this;
    const logs = [
      table.changes,
      ...(table.kind === "summed" ? table.tags.channels.map(({ changes }) => changes) : []),
    ];
    const feeds = logs.map((log) => ({ log, cursor: log.open() }));
    return {
      read: (limit, visit) => {
        const changed = new Set<number>();
        for (const { log, cursor } of feeds) {
          for (let left = limit; left > 0; left--) {
            const row = log.read(cursor);
            if (row === NONE) break;
            changed.add(row);
          }
        }
        for (const row of changed) {
          this.current.row = row;
          visit();
        }
      },
      isCaughtUp: () => feeds.every(({ log, cursor }) => log.isCaughtUp(cursor)),
      close: () => feeds.forEach(({ log, cursor }) => log.close(cursor)),
    };
  }

  private authorWith(nodeId: number): Author {
    return nodeId === SELF ? "operator" : (this.context.fleet.withId(nodeId) ?? "forgotten");
  }
}
