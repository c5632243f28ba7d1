/** A backlog is counted row by row, so one report or scrape shares this many rows among its figures. */
const BUDGET = 100_000;
const LEAST_SHARE = 100;

/** Where to stop counting each backlog, in a report that has this many. */
export function backlogLimit(backlogs: number): number {
  return Math.max(LEAST_SHARE, Math.floor(BUDGET / Math.max(1, backlogs)));
}
