/** What is known about one update from a node, besides its values. */

/**
 * - `live`: the node has just touched the entry.
 * - `lesson`: its state and remaining life, in answer to our request.
 * - `undated`: its state, last touched at some unknown time.
 * - `repeat`: as `undated`, for an entry of the last lesson that may have ended since.
 */
export type ReportKind = "live" | "lesson" | "undated" | "repeat";

/** What became of the node's tables while we were apart. resync/verdict.ts decides. */
export type Verdict = "kept" | "lost" | "unsure";

/** Reused. */
export class Report {
  kind: ReportKind = "live";
  /** When the node last touched the entry, or else when the update arrived. */
  madeMs = 0;
  /** A peer made the entry, or an earlier process, and this one has not touched it. */
  isLearned = false;
  /** The verdict, if the report tells of the time that we were apart. */
  verdict: Verdict | undefined;
  /** The node cannot have been sent what was set after this. */
  sentMs = Infinity;
  /** It has had every change up to this stamp, and this time. */
  acked = 0;
  ackedMs = -Infinity;
}
