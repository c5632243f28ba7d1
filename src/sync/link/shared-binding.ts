/** A node's shared table: the latest update wins, and goes to the other nodes. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import type { Cursor } from "../../table/change-log.js";
import { NONE } from "../../table/rows.js";
import { likelyRows, type Binding, type ReportKind, type Wire } from "./binding.js";
import { SELF } from "../fleet/fleet.js";
import { Guard } from "../resync/guard.js";
import { endOfUpdate, isSameEnd, lifeOf, ttlUntil } from "../values/lifetime.js";
import { outgoing, type Sender } from "./outbox.js";
import { Projection, slotsOf } from "../values/projection.js";
import type { SharedTable } from "../store/shared-table.js";

export class SharedBinding implements Binding {
  readonly hasSentTags = true;
  private readonly input: Projection;
  private readonly output: Projection;
  private readonly sender: Sender;
  private readonly cursor: Cursor;
  private readonly nodeId: number;
  private readonly expireMs: number;
  private guard: Guard | undefined;

  constructor(
    private readonly table: SharedTable,
    definition: TableDefinition,
    private readonly wire: Wire,
    private readonly relays: boolean,
  ) {
    const { layout, rows } = table;
    layout.extend(definition.fields);
    const fields = layout.common(definition.fields);
    const cellOf = layout.find.bind(layout);
    this.input = new Projection(rows, slotsOf(definition.fields, cellOf), wire.context.names);
    this.output = new Projection(rows, slotsOf(fields, cellOf), wire.context.names);
    this.sender = wire.senderFor({ ...definition, fields });
    this.cursor = table.changes.open(wire.node.id);
    this.guard = new Guard(rows);
    this.nodeId = wire.node.id;
    this.expireMs = definition.expireMs;
  }

  preview(entries: readonly Entry[], count: number): void {
    this.table.index.locate(entries, count, likelyRows);
  }

  report(entry: Entry, kind: ReportKind, nowMs: number): void {
    const { table, guard } = this;
    if (table.clears?.drops(entry, this.wire.node, kind === "live", nowMs)) return;
    let endMs = endOfUpdate(entry.ttlMs, this.expireMs, nowMs);
    table.index.select(entry);
    let row = table.index.find();
    if (row !== NONE && table.ends.get(row) <= nowMs) {
      table.remove(row);
      table.expiries++;
      row = NONE;
    }
    let hasKept = false;
    let isMixed = false;
    if (row === NONE) {
      if (kind === "repeat" || endMs <= nowMs) return;
      row = table.insert();
    } else {
      hasKept = guard !== undefined && this.keepsStored(guard, entry, row, nowMs);
      if (hasKept && this.postpones()) return;
      if (kind !== "live" && !this.supersedes(entry, row, kind, endMs, hasKept, nowMs)) return;
      if (hasKept) {
        endMs = Math.max(endMs, table.ends.get(row));
        isMixed = table.isMixed(row) || table.originOf(row) !== this.nodeId;
      }
    }
    this.input.store(entry, row, nowMs);
    table.commit(row, this.nodeId, endMs, isMixed);
    // An entry's remaining life tells how long ago the node touched it.
    const ageMs = kind === "lesson" ? nowMs + lifeOf(this.expireMs) - endMs : 0;
    // What was kept is no newer for that, and must not beat a later change at another site.
    table.versions.advance(row, hasKept && kind !== "live" ? Infinity : ageMs);
    guard?.note(row, !hasKept);
  }

  sendChanges(budget: number, nowMs: number): number {
    const { table } = this;
    let count = 0;
    for (; count < budget; count++) {
      const row = table.changes.read(this.cursor);
      if (row === NONE) break;
      const origin = table.originOf(row);
      if (this.relays ? origin !== this.nodeId : origin === SELF) this.send(row, nowMs);
    }
    return count;
  }

  backlog(limit: number): number {
    return this.table.changes.backlog(this.cursor, limit);
  }

  restore(budget: number, nowMs: number): boolean {
    const { guard } = this;
    if (!guard) return false;
    for (let count = 0; count < budget && !guard.isDone; count++) {
      const row = guard.next();
      if (row !== NONE) this.send(row, nowMs);
    }
    return !guard.isDone;
  }

  resend(row: number, nowMs: number): void {
    this.send(row, nowMs);
  }

  settle(): void {
    this.guard = undefined;
  }

  close(): void {
    this.table.changes.close(this.cursor);
  }

  /** Raises the entry to the row, unless the node has kept its tables and lifetimes can decide. */
  private keepsStored(guard: Guard, entry: Entry, row: number, nowMs: number): boolean {
    if (this.expireMs > 0 && this.wire.resync.hasKeptTables) return false;
    return guard.protects(row) && this.input.keepLarger(entry, row, nowMs);
  }

  /** Leaves a lower report to a second lesson, if the first may yet show that it is meant. */
  private postpones(): boolean {
    const { resync, outbox } = this.wire;
    if (!resync.isUndecided || this.expireMs === 0 || !outbox.output.hasTimedUpdates) return false;
    resync.postpone();
    return true;
  }

  /** Whether an entry that is not fresh is still newer than the row. */
  private supersedes(
    entry: Entry,
    row: number,
    kind: ReportKind,
    endMs: number,
    hasKept: boolean,
    nowMs: number,
  ): boolean {
    const { table, expireMs } = this;
    const storedEndMs = table.ends.get(row);
    const isOwn = table.originOf(row) === this.nodeId;
    const isEqual = this.input.equals(entry, row, nowMs);
    let isNewer: boolean;
    if (isEqual) {
      // Only the lifetime can be news. A shorter one corrects an undated report of the same node.
      isNewer =
        kind === "lesson" &&
        !isSameEnd(endMs, storedEndMs, expireMs) &&
        (endMs > storedEndMs || (isOwn && !hasKept));
    } else if (kind === "lesson") {
      isNewer = expireMs === 0 ? isOwn : endMs > storedEndMs;
    } else {
      // Without lifetimes to compare, a change that the node made while away is taken as the latest.
      isNewer = isOwn || expireMs === 0;
    }
    if (!isNewer) this.guard?.note(row, isEqual && !hasKept);
    return isNewer;
  }

  private send(row: number, nowMs: number): void {
    const { table } = this;
    const origin = table.originOf(row);
    if (!table.hasRelayed && (origin !== this.nodeId || table.isMixed(row))) {
      // The origin's list may yet show that this table is one to sum.
      if (this.wire.context.fleet.withId(origin)?.isListing) {
        table.withhold(row);
        return;
      }
      table.hasRelayed = true;
    }
    table.index.readKey(row, outgoing);
    outgoing.ttlMs = ttlUntil(table.ends.get(row), nowMs);
    this.output.load(row, outgoing, nowMs);
    this.sender.send();
  }
}
