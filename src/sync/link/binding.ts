/** One table of one connection, joined to what the engine stores for it. There is a kind per role. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import { RUN_UPDATES } from "../../protocol/updates.js";
import type { KeySlice } from "../../table/key-index.js";
import type { Table } from "../store/catalog.js";
import type { Context } from "../store/context.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Eraser } from "../merge/eraser.js";
import type { Report } from "../merge/report.js";
import type { Endings } from "./endings.js";
import type { Outbox, Sender } from "./outbox.js";
import type { Numbering } from "../resync/census.js";
import type { Resync } from "../resync/resync.js";

/**
 * Whether a report can be applied before the verdict:
 *
 * - `plain`: yes.
 * - `count`: unless the node may have lost its tables, in which case its counts are to be added.
 * - `change`: no. It sets, lowers or empties something.
 */
export type Weight = "plain" | "count" | "change";

export interface Binding {
  readonly table?: Table;
  /** Fetches memory for reports that are about to come, and leaves their rows in `likelyRows`. */
  preview?(entries: readonly Entry[], count: number): void;
  /** Comes before `report` until the verdict is given, and takes a lesson's entry as evidence for it. */
  weigh(entry: Entry, report: Report, nowMs: number): Weight;
  /** About how many entries that it had when we parted, and that have not ended, it has not shown. */
  countLacking?(numbering: Numbering, nowMs: number): number;
  /** A short cut for a run of live reports that change no tag. Returns the first that it leaves. */
  touch?(entries: readonly Entry[], from: number, to: number, nowMs: number): number;
  report(entry: Entry, report: Report, nowMs: number): void;
  /** Takes the tags that are set in a report, of which the rest has to wait. */
  takeTags?(entry: Entry, report: Report, nowMs: number): void;
  /** Comes first for a lesson's entry that a peer wrote, while another sidecar is looked for. */
  inspect?(entry: Entry, nowMs: number): void;
  /** Sends up to `budget` changes, and returns how many it looked at. */
  sendChanges(budget: number, nowMs: number): number;
  /** Counts the changes that wait to be sent, up to `limit`. */
  backlog(limit: number): number;
  /** Sends up to `budget` entries that the node may lack. Returns false once all are sent. */
  restore(budget: number, nowMs: number): boolean;
  /** Sends one row of the table in full, after a clear of its key. */
  resend(row: number, nowMs: number): void;
  /** The node has acknowledged the restore. From here on a lower value is a real reset. */
  settle(): void;
  /** Whether every change of a tag or a shared entry has been sent. */
  readonly isCaughtUp: boolean;
  close(): void;
}

/** What a binding needs of its connection. */
export interface Wire {
  readonly context: Context;
  readonly eraser: Eraser;
  readonly node: FleetNode;
  readonly outbox: Outbox;
  readonly endings: Endings;
  readonly resync: Resync;
  /** `definition` has the name and key of one of the node's tables, and some of its fields. */
  senderFor(definition: TableDefinition): Sender;
  /** Clears a key on this node alone, which holds it from before a clear that it was not owed. */
  clearNow(table: Table, key: KeySlice, nowMs: number): void;
}

/** From `preview` to `touch`. */
export const likelyRows = new Int32Array(RUN_UPDATES);

export const IGNORED: Binding = {
  weigh: () => "plain",
  report: () => undefined,
  sendChanges: () => 0,
  backlog: () => 0,
  restore: () => false,
  resend: () => undefined,
  settle: () => undefined,
  isCaughtUp: true,
  close: () => undefined,
};
