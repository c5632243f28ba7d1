/** The two faces of an established connection: what the peer tells us and what we tell it. */
import type { TableDefinition } from "./definition.js";
import type { Entry } from "./entry.js";
import type { Updates } from "./updates.js";

export type LessonEnd = "finished" | "partial";

/** Takes the updates of one of the peer's tables. */
export interface UpdateSink {
  /** In place of `update` for each of the first `count`, which is at most `RUN_UPDATES`. */
  updateAll?(updateIds: Int32Array, entries: readonly Entry[], count: number, nowMs: number): void;
  /** `updateId` is unsigned, and explicit even where the wire left it out. */
  update(updateId: number, entry: Entry, nowMs: number): void;
}

export interface PeerListener {
  /**
   * Called when a table ID is new or its definition changes, not when a definition is repeated.
   * The sink gets every update of that table.
   */
  define(tableId: number, definition: TableDefinition, nowMs: number): UpdateSink;
  /** The peer has applied our updates of our table `tableId` up to `updateId`. */
  acknowledged(tableId: number, updateId: number, nowMs: number): void;
  resyncRequested(nowMs: number): void;
  /** The peer's lesson is over. The session has already queued the confirmation. */
  lessonEnded(end: LessonEnd, nowMs: number): void;
  /** The peer has taken in all that we sent before the end of our lesson. */
  lessonConfirmed?(nowMs: number): void;
  /** Called once. Nothing is called after it, and the output drops what it is given. */
  closed(nowMs: number): void;
}

/** Writes the updates of one of our tables, under one definition. */
export interface TableWriter {
  /**
   * Sends the definition first unless it is the current one. The update is timed unless the entry
   * is `UNTIMED` or the peer speaks 2.0. Returns false, and writes nothing, if the frame would be
   * larger than the peer takes.
   */
  update(updateId: number, entry: Entry): boolean;
  /** Whether its updates fit `Updates`, and are sure to be short. */
  readonly takesRuns: boolean;
  /** As `update`, with IDs that count up from `firstId`. Only if it `takesRuns`. */
  updateAll(firstId: number, updates: Updates, isTimed: boolean): void;
}

export interface PeerOutput {
  /** False for version 2.0, whose lessons carry no lifetimes. */
  readonly hasTimedUpdates: boolean;
  /** While true, updates should wait. Other messages are small and may always be written. */
  readonly isFull: boolean;
  /** Several writers may share a table ID, each with some of the table's fields. */
  table(tableId: number, definition: TableDefinition): TableWriter;
  acknowledge(tableId: number, updateId: number): void;
  requestResync(): void;
  endLesson(end: LessonEnd): void;
}
