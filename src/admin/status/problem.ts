/** One thing that is wrong with the fleet. Its texts are printable. */

export interface Problem {
  /** Stable. Where the log has a code for the same thing, it is that one. */
  readonly code: string;
  readonly message: string;
  readonly fix: string;
}

/** The problems of one kind. */
export interface Findings {
  readonly listed: readonly Problem[];
  readonly count: number;
}

/** Of each kind, so that a hundred absent nodes do not bury a failing disk. */
const MAX_LISTED = 20;
const MAX_NAMES = 5;

export function each<Item>(items: readonly Item[], describe: (item: Item) => Problem): Findings {
  return { listed: items.slice(0, MAX_LISTED).map(describe), count: items.length };
}

export function when(isWrong: boolean, problem: Problem): Findings {
  return each(isWrong ? [problem] : [], (same) => same);
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function someOf(names: readonly string[]): string {
  const more = names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "";
  return names.slice(0, MAX_NAMES).join(", ") + more;
}

/** In its largest whole unit. */
export function roughly(spanMs: number): string {
  const seconds = Math.floor(spanMs / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
