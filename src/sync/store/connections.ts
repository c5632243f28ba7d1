/**
 * The rules for `conn_cur`. It describes a live process, so it counts only while the connection
 * that reported it lasts. And HAProxy keeps an entry for as long as a stream uses it, without a word.
 */
import { NONE, Scan } from "../../table/rows.js";
import type { Fleet, FleetNode } from "../fleet/fleet.js";
import type { Parts } from "./parts.js";

/** The cluster copies live this much longer, so that a renewal reaches them in time. */
export const GRACE_MS = 1000;

/** A part in use is renewed by its table's `expire`, within these bounds. */
const MIN_RENEWAL_MS = 100;
const MAX_RENEWAL_MS = 10_000;

/** How long a relayed part waits for its own sidecar's renewal: longer than an outage takes to notice. */
const RELAY_GRACE_MS = 3000;
/** In place of a session: the part has had that grace. */
const OVERDUE = 0xffff_ffff;

interface Columns {
  readonly count: number;
  /** The node's session at its last report. */
  readonly session: number;
}

export class Connections {
  private columns: Columns | undefined;
  private scan: Scan | undefined;
  private renewMs = MAX_RENEWAL_MS;

  constructor(
    private readonly parts: Parts,
    private readonly fleet: Fleet,
  ) {}

  get isSweeping(): boolean {
    return this.scan !== undefined;
  }

  /** Takes in `conn_cur` if the layout has gained it. */
  extend(): void {
    const { rows, layout } = this.parts;
    const cell = layout.cells.find(({ kind }) => kind === "gauge");
    if (!cell || this.columns) return;
    this.columns = { count: cell.column, session: rows.addWords() };
    rows.applyColumns();
  }

  noteLocalTable(expireMs: number): void {
    if (expireMs > 0) this.renewMs = Math.max(MIN_RENEWAL_MS, Math.min(this.renewMs, expireMs));
  }

  reported(part: number, node: FleetNode): void {
    if (this.columns) this.parts.rows.set(part, this.columns.session, node.session);
  }

  reportedAll(run: Int32Array, from: number, to: number, node: FleetNode): void {
    if (this.columns) this.parts.rows.fill(this.columns.session, run, from, to, node.session);
  }

  /** For a part from another sidecar. It counts while its node is connected to one, and not to us. */
  relayed(part: number, node: FleetNode): void {
    if (!this.columns) return;
    this.reported(part, node);
    if (!node.isOnlyElsewhere) this.parts.rows.set(part, this.columns.count, 0);
  }

  graceMs(part: number): number {
    return this.columns && this.parts.rows.get(part, this.columns.count) > 0 ? GRACE_MS : 0;
  }

  /** By how much to renew a part that has reached its end: 0 unless it is still in use. */
  renewalMs(part: number): number {
    if (!this.columns || this.graceMs(part) === 0 || !this.isCurrent(part)) return 0;
    const { rows } = this.parts;
    const node = this.fleet.withId(this.parts.nodeOf(part));
    if (!node?.isOnlyElsewhere) return this.renewMs;
    // It may have ended there while we were cut off, and an end is not published.
    if (node.isRelayedInFull) {
      if (rows.get(part, this.columns.session) === OVERDUE) return 0;
      rows.set(part, this.columns.session, OVERDUE);
    }
    return RELAY_GRACE_MS;
  }

  /** Begins to zero what was reported over connections that have ended. */
  disconnected(): void {
    if (this.columns) this.scan = new Scan(this.parts.rows);
  }

  /** For parts read from the disk. */
  zeroAll(): void {
    const { rows } = this.parts;
    for (let part = 1; this.columns && part < rows.end; part++) {
      if (rows.isUsed(part)) rows.set(part, this.columns.count, 0);
    }
  }

  /** One step. Returns the part that it zeroed, or `NONE`. */
  sweep(): number {
    const part = this.scan?.next() ?? NONE;
    if (part === NONE) this.scan = undefined;
    if (part === NONE || !this.columns || this.graceMs(part) === 0 || this.isCurrent(part)) {
      return NONE;
    }
    this.parts.rows.set(part, this.columns.count, 0);
    return part;
  }

  private isCurrent(part: number): boolean {
    const node = this.fleet.withId(this.parts.nodeOf(part));
    if (!node || !this.columns) return false;
    return node.isOnlyElsewhere || this.parts.rows.get(part, this.columns.session) === node.session;
  }
}
