/**
 * Turns the entries of a shared table that turns out to be a local one into parts. Each goes to the
 * node that wrote it. This happens once in a table's life, and is done in one go.
 */
import { Entry } from "../../protocol/entry.js";
import { NONE, Scan } from "../../table/rows.js";
import type { Context } from "../store/context.js";
import { fieldsOf, isTagKind } from "../values/layout.js";
import { Projection, slotsOf } from "../values/projection.js";
import type { SharedTable } from "../store/shared-table.js";
import type { SummedTable } from "../store/summed-table.js";
import { Report } from "./report.js";
import { TagRules } from "./tag-rules.js";

const HOW = { isGuarded: true, wasRemade: false, isWrittenTo: false };

const entry = new Entry();

export function adopt(from: SharedTable, to: SummedTable, context: Context, nowMs: number): void {
  const { fleet, names } = context;
  const { parts } = to;
  const report = new Report();
  const fields = fieldsOf(from.layout.cells).filter(({ type }) => type.kind !== "gauge");
  to.extend(fields);
  const source = new Projection(
    from.rows,
    slotsOf(fields, from.layout.find.bind(from.layout)),
    names,
  );
  const slots = slotsOf(fields, parts.layout.find.bind(parts.layout));
  const counts = new Projection(
    parts.rows,
    slots.filter(({ kind }) => !isTagKind(kind)),
    names,
  );
  const tagSlots = slots.filter(({ kind }) => isTagKind(kind));
  const rules = new Map(
    [...fleet.nodes].map((node) => [node.id, new TagRules(to, context, node, tagSlots)]),
  );

  // Nodes that have yet to clear the table hold each other's entries, which must not be summed.
  if (to.clears && from.clears) to.clears.absorb(from.clears);
  to.clears ??= from.clears;
  const scan = new Scan(from.rows);
  for (let row = scan.next(); row !== NONE; row = scan.next()) {
    const nodeId = from.originOf(row);
    const tagRules = rules.get(nodeId);
    // Whose a mixed row is cannot be told. Its nodes are asked for their tables again.
    if (!tagRules || from.isMixed(row)) continue;
    from.index.readKey(row, entry);
    to.index.select(entry);
    const known = to.index.find();
    if (known !== NONE && parts.find(known, nodeId) !== NONE) continue;
    const holding = parts.holdingOf(nodeId);
    const part = to.addPart(known, holding, nowMs);
    source.load(row, entry, nowMs);
    counts.store(entry, part, nowMs);
    report.madeMs = nowMs;
    tagRules.apply(entry, parts.keyOf(part), part, report, HOW, nowMs);
    parts.commit(part, holding, from.ends.get(row), nowMs);
    to.publish(parts.keyOf(part), from.ends.get(row), nowMs);
  }
}
