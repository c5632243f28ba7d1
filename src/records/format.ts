/**
 * The engine's state as records, in batches that can each be read alone. docs/internals/formats.md gives the
 * layout. These numbers are stored: never change one, and add only under a new format version.
 */
import type { KeyType } from "../protocol/definition.js";
import { FOREVER_MS } from "../sync/values/lifetime.js";

export const NAME = 1;
export const TABLE = 2;
export const ENTRY = 3;
export const PART = 4;
export const TAGS = 5;
export const REMOVE_KEY = 6;
export const REMOVE_PART = 7;
export const CLEAR = 8;
export const TABLE_STATE = 9;
export const DROP_TABLE = 10;
export const NODE = 11;
export const NODE_MARKS = 12;
export const FORGET = 13;
export const ROLES = 14;
export const CLOCK = 15;
export const END = 16;
export const VERSION = 17;
// From format 2, and only on disk: a site on an earlier release could not read them.
export const PAST = 18;
export const POSITIONS = 19;
export const OFFSET = 20;

// The flags of TABLE_STATE.
export const HAS_RELAYED = 1;
export const IS_EMPTYING = 2;

// The flags of POSITIONS.
export const IS_OWED_RESTORE = 1;
export const IS_IN_STEP = 2;
export const HAS_WRITE_TIMES = 4;
export const HAS_KEPT_COUNTS = 8;

/** How far a time may lie from its batch's. */
export const MAX_SPAN_MS = 2 * FOREVER_MS;

export const KEY_TYPES: readonly KeyType[] = ["integer", "ip", "ipv6", "string", "binary"];

/** Ties the engine's clock to the machine's, so that a later start can tell how long it was down. */
export interface ClockReading {
  readonly wallMs: number;
  /** Time since the machine booted, which no one can set. */
  readonly uptimeMs: number;
  /** Names that boot; empty where the system does not. */
  readonly bootId: string;
}
