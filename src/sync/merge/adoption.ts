/**
 * Turns the entries of a shared table that turns out to be a local one into parts. Each goes to the
 * node that wrote it. This is done in slices, and a key that is needed sooner is moved out of turn.
 *
 * The shared table keeps its rows, on disk too, until all have moved. After a crash the move begins
 * again, and passes over the parts that are there.
 */
import { Entry } from "../../protocol/entry.js";
import { Bitset } from "../../table/bitset.js";
import type { KeySlice } from "../../table/key-index.js";
import { NONE, Scan } from "../../table/rows.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Context } from "../store/context.js";
import type { Move } from "../store/move.js";
import { fieldsOf, isTagKind } from "../values/layout.js";
import { Projection, slotsOf, type Slot } from "../values/projection.js";
import type { SharedTable } from "../store/shared-table.js";
import type { SummedTable } from "../store/summed-table.js";
import { wins } from "./order.js";
import { Report } from "./report.js";
import { TagRules } from "./tag-rules.js";

const HOW = { isGuarded: true, wasRemade: false, isWrittenTo: false };

const entry = new Entry();
const report = new Report();

export class Adoption implements Move {
  private readonly scan: Scan;
  private readonly moved = new Bitset();
  private readonly source: Projection;
  private readonly counts: Projection;
  private readonly tagSlots: readonly Slot[];
  private readonly rules = new Map<FleetNode, TagRules>();

  constructor(
    readonly from: SharedTable,
    readonly to: SummedTable,
    private readonly context: Context,
    private lastMs: number,
  ) {
    const { names } = context;
    const { layout, rows } = to.parts;
    const fields = fieldsOf(from.layout.cells).filter(({ type }) => type.kind !== "gauge");
    to.extend(fields);
    const sourceSlots = slotsOf(fields, from.layout.find.bind(from.layout));
    this.source = new Projection(from.rows, sourceSlots, names);
    const slots = slotsOf(fields, layout.find.bind(layout));
    const countSlots = slots.filter(({ kind }) => !isTagKind(kind));
    this.counts = new Projection(rows, countSlots, names);
    this.tagSlots = slots.filter(({ kind }) => isTagKind(kind));
    this.scan = new Scan(from.rows);

    // Nodes that have yet to clear the table hold each other's entries, which must not be summed.
    if (to.clears && from.clears) to.clears.absorb(from.clears);
    to.clears ??= from.clears;
    from.clears = undefined;
  }

  get isDone(): boolean {
    return this.scan.isDone || this.from.size === 0;
  }

  work(budget: number, nowMs = this.lastMs): number {
    this.lastMs = nowMs;
    let left = budget;
    for (; left > 0 && !this.isDone; left--) this.move(this.scan.next(), nowMs);
    return left;
  }

  take(key: KeySlice, nowMs: number): void {
    this.move(this.find(key), nowMs);
  }

  takeForGood(key: KeySlice, nowMs: number): void {
    const row = this.find(key);
    this.move(row, nowMs);
    if (row !== NONE) this.from.remove(row);
  }

  private find(key: KeySlice): number {
    this.from.index.select(key);
    return this.from.index.find();
  }

  private move(row: number, nowMs: number): void {
    if (row === NONE || this.moved.has(row)) return;
    this.moved.add(row);
    const { from, to } = this;
    const { parts } = to;
    const node = this.context.fleet.withId(from.originOf(row));
    const endMs = from.ends.get(row);
    // Whose a mixed row is cannot be told. Its nodes are asked for their tables again.
    if (!node || from.isMixed(row) || endMs <= nowMs) return;
    from.index.readKey(row, entry);
    to.index.select(entry);
    const known = to.index.find();
    if (known !== NONE && parts.find(known, node.id) !== NONE) return;
    const holding = parts.holdingOf(node.id);
    const part = to.addPart(known, holding, nowMs);
    this.source.load(row, entry, nowMs);
    this.counts.store(entry, part, nowMs);
    if (this.tagSlots.length > 0) this.moveTags(node, part, from.versions.get(row), nowMs);
    parts.commit(part, holding, endMs, nowMs);
    to.publish(parts.keyOf(part), endMs, nowMs);
  }

  /** They keep their date, so that what has been set or cleared since the move began wins. */
  private moveTags(node: FleetNode, part: number, version: number, nowMs: number): void {
    const { to, context } = this;
    let rules = this.rules.get(node);
    if (!rules) this.rules.set(node, (rules = new TagRules(to, context, node, this.tagSlots)));
    const isCleared = !wins(version || Infinity, to.clears?.versionOf(entry) ?? 0);
    const setMs = version > 0 ? version - context.clock.offsetMs : nowMs;
    report.madeMs = isCleared ? -Infinity : setMs;
    rules.apply(entry, to.parts.keyOf(part), part, report, HOW, nowMs);
    if (isCleared) rules.refuse(entry);
  }
}
