/**
 * Reads a node's cluster table as a connection begins, for what another sidecar has written there.
 * Its counts are only evidence, and never enter a sum. Its tags are taken if they are newer than ours.
 */
import type { TableDefinition } from "../protocol/definition.js";
import type { Entry } from "../protocol/entry.js";
import { NONE } from "../table/rows.js";
import type { Wire } from "./binding.js";
import type { Catalog } from "./catalog.js";
import { isTagKind } from "./layout.js";
import { isForever, isSameEnd, lifeOf } from "./lifetime.js";
import { slotsOf, type Slot } from "./projection.js";
import type { Carrier } from "./roles.js";
import { NO_NAME } from "./server-names.js";
import type { SummedTable } from "./summed-table.js";
import { NO_COLUMN, type Tag } from "./tags.js";

export class CopyReader {
  private slots: readonly Slot[] = [];
  private cellCount = 0;
  private lifeMs: number | undefined;

  constructor(
    private readonly table: SummedTable,
    private readonly definition: TableDefinition,
    private readonly wire: Wire,
    private readonly catalog: Catalog,
    private readonly carrier: Carrier | undefined,
  ) {}

  /** Takes an entry of a lesson that the node did not write itself. */
  read(entry: Entry, nowMs: number): void {
    const { table, definition } = this;
    const { reunion, context } = this.wire;
    if (this.cellCount !== table.layout.cells.length) this.findSlots();
    this.lifeMs ??= this.longestLifeMs();
    if (definition.expireMs === 0 || isForever(this.lifeMs)) {
      reunion.isServedElsewhere ||= this.isAhead(entry, nowMs);
      return;
    }
    const endMs = nowMs + entry.ttlMs;
    if (!reunion.isSinceParting(endMs - this.lifeMs)) return;
    reunion.isServedElsewhere = true;
    // Sidecars that share a clock tell each other of tag changes, and in their true order.
    if (table.tags.all.length === 0 || context.sharedClock) return;
    if (reunion.stage === "firstLesson") reunion.postpone();
    else if (reunion.isComplete) this.adoptTags(entry, endMs, nowMs);
  }

  private findSlots(): void {
    const { layout } = this.table;
    this.cellCount = layout.cells.length;
    this.slots = slotsOf(this.definition.fields, layout.find.bind(layout)).filter(
      ({ type }) => type !== this.carrier?.type,
    );
  }

  /** The most that a copy can have had to live when it was written. */
  private longestLifeMs(): number {
    const { catalog, table } = this;
    const copyLifeMs = lifeOf(this.definition.expireMs);
    // A key in use is sent with a grace on top of its life.
    if (table.layout.cells.some(({ kind }) => kind === "gauge")) return copyLifeMs;
    let longestMs = 0;
    for (const node of this.wire.context.fleet.nodes) {
      for (const definition of node.tables ?? []) {
        if (catalog.assignmentOf(definition.name).role !== "local") continue;
        if (catalog.find(definition) !== table) continue;
        longestMs = Math.max(longestMs, lifeOf(definition.expireMs));
      }
    }
    return Math.min(copyLifeMs, longestMs || copyLifeMs);
  }

  /** Without lifetimes, only a count above ours shows another writer. */
  private isAhead(entry: Entry, nowMs: number): boolean {
    const { table } = this;
    const { values } = entry;
    table.index.select(entry);
    const key = table.index.find();
    if (key !== NONE) table.merge(key, nowMs);
    const ours = (column: number): number => (key === NONE ? 0 : table.rows.get(key, column));
    return this.slots.some(({ kind, column, word }) => {
      if (kind === "counter64" && values[word + 1] !== ours(column + 1)) {
        return values[word + 1] > ours(column + 1);
      }
      return (kind === "counter" || kind === "counter64") && values[word] > ours(column);
    });
  }

  private adoptTags(entry: Entry, endMs: number, nowMs: number): void {
    const { table } = this;
    const { tags } = table;
    const { node, context } = this.wire;
    table.index.select(entry);
    const key = table.index.find();
    if (key === NONE) return;
    for (const slot of this.slots) {
      const tag = isTagKind(slot.kind) && slot.kind !== "serverKey" && tags.tagOf(slot);
      if (!tag) continue;
      const value = entry.values[slot.word];
      if (value === tags.valueOf(key, tag) || !this.isOlder(key, tag, endMs, nowMs)) continue;
      const serverKey = tag.keyName === NO_COLUMN ? undefined : entry.serverKey;
      const name = serverKey === undefined ? NO_NAME : context.names.numberOf(serverKey);
      tags.change(key, tag, value, name, node.id, nowMs);
    }
  }

  /** Whether our tag is older than that of a copy which was written since the parting. */
  private isOlder(key: number, tag: Tag, copyEndMs: number, nowMs: number): boolean {
    const { table } = this;
    const { reunion, context } = this.wire;
    const authorId = table.tags.authorOf(key, tag);
    if (authorId !== 0) {
      const changedAtMs = table.tags.changedAtMs(key, tag);
      if (changedAtMs <= reunion.lostMs) return true;
      if (changedAtMs > (context.fleet.withId(authorId)?.readMs ?? -Infinity)) return false;
    }
    // What we learned in catching up is of unknown age. A copy that ends with the key has seen it.
    table.merge(key, nowMs);
    const endMs = table.endOf(key);
    return copyEndMs >= endMs || isSameEnd(copyEndMs, endMs, this.definition.expireMs);
  }
}
