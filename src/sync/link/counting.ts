/**
 * The short way for live reports to a local table that only count, as nearly all do. It comes to what
 * `LocalBinding.report` would, one step at a time for a whole run.
 */
import { UNTIMED, type Entry } from "../../protocol/entry.js";
import { NONE, RUN_ROWS } from "../../table/rows.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { TagRules } from "../merge/tag-rules.js";
import type { Lingering } from "../store/lingering.js";
import type { Holding } from "../store/parts.js";
import type { SummedTable } from "../store/summed-table.js";
import { endOfUpdate } from "../values/lifetime.js";
import type { Projection } from "../values/projection.js";
import { likelyRows as keys } from "./binding.js";

/** How a node's local table is read. */
export interface Reading {
  readonly counts: Projection;
  /** Columns of counts that the node no longer stores. */
  readonly dropped: readonly number[];
  readonly tagRules: TagRules;
  readonly lingering: Lingering;
}

const parts = new Int32Array(RUN_ROWS);
const rises = new Int32Array(RUN_ROWS);

export class Counting {
  constructor(
    private readonly table: SummedTable,
    private readonly node: FleetNode,
    private readonly holding: Holding,
    private readonly expireMs: number,
    private readonly reading: Reading,
  ) {}

  /** Returns the first report that it leaves. */
  take(entries: readonly Entry[], from: number, to: number, nowMs: number): number {
    const { table, holding } = this;
    const { counts, dropped, lingering } = this.reading;
    const endMs = endOfUpdate(UNTIMED, this.expireMs, nowMs);
    let end = this.findParts(entries, from, to, nowMs);
    if (end === from) return from;
    end = table.index.confirm(entries, keys, from, end);
    end = holding.ends.firstFixed(parts, from, end, endMs, -Infinity);
    end = this.addParts(entries, from, end, endMs, nowMs);
    if (end === from) return from;
    lingering.renewedAll(parts, from, end);
    table.connections.reportedAll(parts, from, end, this.node);
    table.peaks?.willChangeAll(keys, parts, from, end, nowMs);
    table.climbs.gather(parts, from, end, rises);
    counts.storeAll(entries, parts, from, end, nowMs);
    for (const column of dropped) table.parts.rows.fill(column, parts, from, end, 0);
    table.climbs.rise(parts, from, end, rises);
    table.parts.renewAll(parts, from, end, holding, endMs, nowMs);
    table.publishAll(keys, from, end, endMs, nowMs, rises);
    table.peaks?.changedAll(keys, parts, from, end);
    return end;
  }

  /** Goes by keys that are not confirmed yet. Returns the first report that may do more than count. */
  private findParts(entries: readonly Entry[], from: number, to: number, nowMs: number): number {
    const { table, holding } = this;
    const { tagRules, counts } = this.reading;
    const mayAdd = table.clears === undefined && table.turnover.hasRoom(holding);
    const hasTags = !tagRules.isEmpty;
    for (let at = from; at < to; at++) {
      const entry = entries[at];
      const key = keys[at];
      if (entry.ttlMs !== UNTIMED || (key !== NONE && !table.index.isCurrent(key))) return at;
      const part = (parts[at] = key === NONE ? NONE : table.parts.find(key, holding.nodeId));
      if (part === NONE ? !mayAdd : table.keepsCounts && counts.hasLess(entry, part, nowMs))
        return at;
      if (hasTags && tagRules.differs(entry, key, part)) return at;
    }
    return to;
  }

  /** Returns where it met a key that has got a row since it was located. */
  private addParts(
    entries: readonly Entry[],
    from: number,
    to: number,
    endMs: number,
    nowMs: number,
  ): number {
    const { table, holding } = this;
    for (let at = from; at < to; at++) {
      if (parts[at] !== NONE) continue;
      if (keys[at] === NONE) {
        table.index.select(entries[at]);
        if (table.index.find() !== NONE) return at;
      }
      parts[at] = table.addPart(keys[at], holding, nowMs);
      keys[at] = table.parts.keyOf(parts[at]);
      holding.ends.set(parts[at], endMs);
    }
    return to;
  }
}
