/** A backlog is counted row by row, so one report or scrape shares this many rows among its figures. */
import type { ConnectionStatus } from "../sync/index.js";

const BUDGET = 100_000;
const LEAST_SHARE = 100;

/** Where to stop counting each backlog, in a report that has this many. */
export function backlogLimit(backlogs: number): number {
  return Math.max(LEAST_SHARE, Math.floor(BUDGET / Math.max(1, backlogs)));
}

/** Pairs of a peer and a table. */
export function countFeeds(connections: ReadonlyMap<string, ConnectionStatus>): number {
  return [...connections.values()].reduce((sum, { tableCount }) => sum + tableCount, 0);
}
