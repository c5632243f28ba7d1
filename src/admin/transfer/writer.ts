/** Stores checked entries in one table, as changes that go to the disk and the nodes. */
import type { Table } from "../../sync/store/catalog.js";
import type { Context } from "../../sync/store/context.js";
import { FORGOTTEN, SELF } from "../../sync/fleet/fleet.js";
import type { Layout } from "../../sync/values/layout.js";
import { FOREVER_MS } from "../../sync/values/lifetime.js";
import type { SharedTable } from "../../sync/store/shared-table.js";
import type { SummedTable } from "../../sync/store/summed-table.js";
import { NONE } from "../../table/rows.js";
import { writeWords } from "../tables/columns.js";
import { OPERATOR_NAME } from "../tables/view.js";
import type { Item, Piece } from "./checker.js";
import { wireName } from "./format.js";

/** Serves one slice of work, during which neither the time nor the fleet changes. */
export class ItemWriter {
  private readonly nodeIds = new Map([[OPERATOR_NAME, SELF]]);

  constructor(
    private readonly context: Context,
    private readonly nowMs: number,
    private readonly wallOffsetMs: number,
  ) {}

  /** Returns false for an entry that has ended. */
  write(table: Table, item: Item): boolean {
    table.index.select({ keyBytes: item.key, keyStart: 0, keyLength: item.key.length });
    return table.kind === "shared" ? this.entry(table, item) : this.sum(table, item);
  }

  private entry(table: SharedTable, { pieces: [piece], isMixed }: Item): boolean {
    const endMs = this.endOf(piece);
    if (endMs <= this.nowMs) return false;
    const row = table.index.find() || table.insert();
    this.store(table.layout, row, piece);
    table.commit(row, this.nodeIdOf(piece.peer), endMs, isMixed);
    table.versions.advance(row);
    return true;
  }

  private sum(table: SummedTable, item: Item): boolean {
    const { parts, tags } = table;
    let key = table.index.find();
    let isAlive = false;
    for (const piece of item.pieces) {
      const endMs = this.endOf(piece);
      const nodeId = this.nodeIdOf(piece.peer);
      if (endMs <= this.nowMs || nodeId === FORGOTTEN) continue;
      const holding = parts.holdingOf(nodeId);
      const known = key === NONE ? NONE : parts.find(key, nodeId);
      const part = known || table.addPart(key, holding, this.nowMs);
      key = parts.keyOf(part);
      this.store(parts.layout, part, piece);
      parts.commit(part, holding, endMs);
      table.publish(key, endMs, this.nowMs);
      isAlive = true;
    }
    if (!isAlive) return false;
    for (const { values, setBy, setAt } of item.tags) {
      const tag = tags.tagOf(values[0].cell);
      const value = values.find(({ words }) => words.length > 0)?.words[0] ?? 0;
      const serverKey = values.find(({ cell }) => cell.kind === "serverKey")?.serverKey ?? "";
      const name = this.context.names.numberOf(serverKey);
      if (!tag) continue;
      tag.versions.advance(key);
      tags.change(key, tag, value, name, this.nodeIdOf(setBy), this.pastMs(setAt));
    }
    return true;
  }

  private store(layout: Layout, row: number, { values }: Piece): void {
    for (const { cell, words, startedAt, serverKey } of values) {
      const own = layout.find(cell.type, cell.element, cell.periodMs);
      if (!own) continue;
      const stored = serverKey === undefined ? words : [this.context.names.numberOf(serverKey)];
      writeWords(layout.rows, row, own, stored, this.pastMs(startedAt));
    }
  }

  private endOf({ endsAt }: Piece): number {
    return endsAt === null ? this.nowMs + FOREVER_MS : endsAt - this.wallOffsetMs;
  }

  /** The exporting host's clock may be ahead of ours. */
  private pastMs(wallMs = Infinity): number {
    return Math.min(this.nowMs, wallMs - this.wallOffsetMs);
  }

  private nodeIdOf(peer: string): number {
    let id = this.nodeIds.get(peer);
    if (id === undefined) {
      id = this.context.fleet.named(wireName(peer))?.id ?? FORGOTTEN;
      this.nodeIds.set(peer, id);
    }
    return id;
  }
}
