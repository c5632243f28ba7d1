/** What a listing can be asked for. It imports no code, so that a client loads it at no cost. */
import type { Value } from "./columns.js";

export const MAX_TOP = 1000;
export const MAX_FILTERS = 16;

export const MAX_LIST_KEYS = 1_000_000;
/** In characters. */
export const MAX_LIST_LENGTH = 64 << 20;
export const LIST_LIMITS = "a list has at most 1,000,000 keys and 64 MiB: split it";

export const OPERATORS = ["eq", "ne", "lt", "le", "gt", "ge"] as const;

export interface Filter {
  readonly field: string;
  readonly operator: (typeof OPERATORS)[number];
  readonly value: Value;
}
