/**
 * Writes what other sidecars need as records: this site's changes as they come, and on request all
 * that is known here. Never sums, so that nothing can count twice.
 */
import { entryState, Hearsay, partState, tagsState } from "./hearsay.js";
import { RecordWriter } from "./writer.js";
import type { Table } from "../sync/store/catalog.js";
import type { Engine } from "../sync/engine.js";
import type { TableHandle } from "../sync/index.js";
import { KEPT, type FleetNode } from "../sync/fleet/fleet.js";
import type { SharedTable } from "../sync/store/shared-table.js";
import type { SummedTable } from "../sync/store/summed-table.js";
import { isSameList, type TableList } from "../sync/fleet/table-lists.js";
import type { ChangeLog, Cursor } from "../table/change-log.js";
import { NONE, Scan, type Rows } from "../table/rows.js";

const BATCH_BYTES = 48 * 1024;
/** Rows per log and turn, so that no table keeps another waiting. */
const TURN_ROWS = 512;
/** Parts per table that may wait for their node's lesson to end. More are published at once. */
const MAX_HELD = 10_000;

type Scope = "all" | "own";

export class Publisher {
  /** Every clear up to this stamp has been written. */
  clearsStamp = 0;
  readonly hearsay = new Hearsay();
  private readonly writer: RecordWriter;
  /** The logs of a table that is dropped go with it. */
  private cursors = new WeakMap<ChangeLog, Cursor>();
  private lists = new WeakMap<FleetNode, TableList>();
  private states = new WeakMap<Table, string>();
  private clearCursors = new WeakMap<ChangeLog, Cursor>();
  /** Everything, for a sidecar that has missed something. Each step is one row. */
  private everything: Generator<void> | undefined;
  private scope: Scope = "all";
  private readonly held = new WeakMap<SummedTable, Set<number>>();
  private readonly keys: (() => void)[] = [];

  constructor(private readonly engine: Engine) {
    this.writer = new RecordWriter(engine, 0, BATCH_BYTES);
    this.skipChanges();
  }

  /** A table that is being emptied still holds rows from before its clear. */
  get isEmptying(): boolean {
    return this.engine.eraser.isBusy;
  }

  get isRepublishing(): boolean {
    return this.everything !== undefined;
  }

  /** For while no one listens: whoever comes asks for everything. */
  skipChanges(): void {
    for (const table of this.engine.catalog.tables) {
      for (const log of table.logs) {
        const cursor = this.cursors.get(log);
        if (cursor) log.close(cursor);
        this.cursors.set(log, log.open());
      }
    }
  }

  /** Begins to write the rows again: all, or only the parts that this sidecar has had first hand. */
  republish(scope: Scope): void {
    // An answer that is cut short must not lose its scope.
    this.scope = this.everything && this.scope === "all" ? "all" : scope;
    this.everything = this.allRows();
  }

  /** Has the clears and the table lists written again. */
  repeatClears(): void {
    this.lists = new WeakMap();
    this.states = new WeakMap();
    for (const { clears } of this.engine.catalog.tables) {
      const cursor = clears && this.clearCursors.get(clears.changes);
      if (cursor) clears.changes.close(cursor);
    }
    this.clearCursors = new WeakMap();
  }

  /** Writes one key again, with the next changes. That includes the parts of nodes that have moved on. */
  republishKey(handle: TableHandle, keyBytes: Uint8Array): void {
    const table = handle as Table;
    this.keys.push(() => {
      table.index.select({ keyBytes, keyStart: 0, keyLength: keyBytes.length });
      const row = table.index.find();
      if (row === NONE) return;
      if (table.kind === "shared") this.entry(table, row);
      else {
        const { parts } = table;
        for (let part = parts.firstOf(row); part !== NONE; part = parts.after(part))
          this.writeOrHold(table, part);
        this.tags(table, row);
      }
    });
  }

  /**
   * Writes the table lists and up to `budget` clears. They travel in batches of their own, since the
   * receiver must finish a clear before it takes the rows that follow. Returns whether that was all.
   */
  writeClears(budget: number, nowMs: number): boolean {
    const { writer, engine } = this;
    writer.setTime(nowMs);
    for (const node of engine.context.fleet.nodes) {
      if (!node.tables || node.isOnlyElsewhere) continue;
      if (!isSameList(this.lists.get(node), node.tables)) writer.node(node);
      this.lists.set(node, node.tables);
    }
    let left = budget;
    let stamp = this.clearsStamp;
    for (const table of engine.catalog.tables) {
      const { clears } = table;
      const state = `${table.kind === "shared" && table.hasRelayed} ${clears?.wipe?.stamp ?? 0}`;
      if (state !== (this.states.get(table) ?? "false 0")) writer.tableState(table, false);
      this.states.set(table, state);
      if (!clears) continue;
      stamp = Math.max(stamp, clears.lastStamp);
      left -= drain(this.clearCursors, clears.changes, left, (row) => {
        if (clears.versions.get(row) > 0) writer.clear(table, clears, row);
      });
    }
    if (left > 0) this.clearsStamp = stamp;
    return left > 0;
  }

  /** Writes about `budget` rows, changes first. Returns whether that was all. */
  writeRows(budget: number, mayRepublish: boolean, nowMs: number): boolean {
    this.writer.setTime(nowMs);
    for (const write of this.keys.splice(0, TURN_ROWS)) write();
    for (let left = budget; left > 0;) {
      let count = 0;
      for (const table of this.engine.catalog.tables) count += this.changesOf(table);
      const fullBytes = this.writer.sizeBytes + BATCH_BYTES;
      for (let steps = 0; steps < TURN_ROWS && this.everything && mayRepublish; steps++, count++) {
        if (this.everything.next().done) this.everything = undefined;
        // All sidecars answer at once, so each must look at its window after a batch of long keys.
        if (this.writer.sizeBytes >= fullBytes) return false;
      }
      if (count === 0) return this.keys.length === 0;
      left -= count;
    }
    return false;
  }

  /** The batches written since the last call. They must be copied before the next one. */
  take(): Buffer[] {
    if (this.writer.sizeBytes === 0) return [];
    const { bytes, starts } = this.writer.take();
    return starts.map((start, index) => bytes.subarray(start, starts.at(index + 1)));
  }

  private changesOf(table: Table): number {
    const { hearsay } = this;
    if (table.kind === "shared") {
      return this.readChanges(table.changes, (row) => {
        if (!this.isOurs(table.originOf(row))) return;
        if (!hearsay.take(table.changes, row, entryState(table, row))) this.entry(table, row);
      });
    }
    const { tags } = table;
    let count = this.changedParts(table);
    for (const channel of tags.channels) {
      count += this.readChanges(channel.changes, (key) => {
        const isOurs = channel.tags.some(
          (tag) => tags.authorOf(key, tag) !== 0 && this.isOurs(tags.authorOf(key, tag)),
        );
        if (isOurs && !hearsay.take(channel.changes, key, tagsState(table, key)))
          this.tags(table, key);
      });
    }
    return count;
  }

  private changedParts(table: SummedTable): number {
    const { parts } = table;
    const held = this.held.get(table) ?? new Set();
    for (const part of held) {
      if (parts.rows.isUsed(part) && this.mustWait(table, part)) break;
      held.delete(part);
      if (parts.rows.isUsed(part)) this.part(table, part);
    }
    return this.readChanges(parts.changes, (part) => {
      // Each sidecar keeps counts by itself, but one that joined later cannot tell whose they were.
      const nodeId = parts.nodeOf(part);
      if (nodeId === KEPT && !table.turnover.lowered.has(part)) return;
      // What we heard first hand is news, even if an old status says that the node is elsewhere.
      if (!parts.holdingOf(nodeId).isRelayed) this.writeOrHold(table, part);
      else if (!this.hearsay.take(parts.changes, part, partState(table, part)))
        this.part(table, part);
    });
  }

  /** Takes one turn at a log. Returns the rows read. */
  private readChanges(log: ChangeLog, write: (row: number) => void): number {
    const count = drain(this.cursors, log, TURN_ROWS, write);
    if (count < TURN_ROWS) this.hearsay.drop(log);
    return count;
  }

  /**
   * What a node sends before its lesson has no lifetime, and is given a whole one until the lesson
   * corrects it. With `write-to`, other sites would have made that final.
   */
  private mustWait({ parts }: SummedTable, part: number): boolean {
    const node = this.engine.context.fleet.withId(parts.nodeOf(part));
    return node !== undefined && node.isConnected && node.isListing;
  }

  private writeOrHold(table: SummedTable, part: number): void {
    if (this.mustWait(table, part)) {
      const held = this.held.getOrInsertComputed(table, () => new Set());
      if (held.size < MAX_HELD) held.add(part);
      if (held.has(part)) return;
    }
    this.writer.part(table, part);
  }

  private *allRows(): Generator<void> {
    const isAll = this.scope === "all";
    for (const table of this.engine.catalog.tables) {
      if (table.kind === "shared") {
        if (isAll) yield* each(table.rows, (row) => this.entry(table, row));
      } else {
        // A node may have moved on and been restarted or cleared, and only we can give its part back.
        const { fleet, clock } = this.engine.context;
        const { parts } = table;
        yield* each(parts.rows, (part) => {
          const node = fleet.withId(parts.nodeOf(part));
          const isFirstHand = node?.isConnected || !parts.holdingOf(parts.nodeOf(part)).isRelayed;
          if (!isAll && !isFirstHand) return;
          if (table.clears?.wipe || node?.wasHereAt(parts.versions.get(part) - clock.offsetMs))
            this.writeOrHold(table, part);
          else this.part(table, part);
        });
        if (isAll && table.tags.all.length > 0)
          yield* each(table.rows, (key) => this.tags(table, key));
      }
    }
  }

  /** A node that is connected to other sidecars alone is theirs to speak for. */
  private isOurs(nodeId: number): boolean {
    return this.engine.context.fleet.withId(nodeId)?.isOnlyElsewhere !== true;
  }

  private entry(table: SharedTable, row: number): void {
    const origin = this.engine.context.fleet.withId(table.originOf(row));
    if (!table.hasRelayed && origin?.isListing) table.withhold(row);
    else this.writer.entry(table, row);
  }

  private part(table: SummedTable, part: number): void {
    if (this.isOurs(table.parts.nodeOf(part))) this.writeOrHold(table, part);
  }

  /** Tags live only as long as their key, so the key's last part goes before them. */
  private tags(table: SummedTable, key: number): void {
    const { parts, tags } = table;
    if (tags.channels.every((channel) => tags.setLength(key, channel) === 0)) return;
    let last = parts.firstOf(key);
    for (let part = last; part !== NONE; part = parts.after(part)) {
      if (this.mustWait(table, part) || parts.nodeOf(part) === KEPT) continue;
      if (
        this.mustWait(table, last) ||
        parts.nodeOf(last) === KEPT ||
        parts.endOf(part) > parts.endOf(last)
      )
        last = part;
    }
    this.writer.part(table, last);
    this.writer.tags(table, key);
  }
}

/** A log that has no cursor yet is new, and is read from its start. Returns the rows read. */
function drain(
  cursors: WeakMap<ChangeLog, Cursor>,
  log: ChangeLog,
  budget: number,
  write: (row: number) => void,
): number {
  const cursor = cursors.getOrInsertComputed(log, () => log.openAtStart());
  for (let count = 0; count < budget; count++) {
    const row = log.read(cursor);
    if (row === NONE) return count;
    write(row);
  }
  return Math.max(0, budget);
}

function* each(rows: Rows, write: (row: number) => void): Generator<void> {
  const scan = new Scan(rows);
  for (let row = scan.next(); row !== NONE; row = scan.next()) {
    write(row);
    yield;
  }
}
