/** The reused carrier of one update, so that no object is made per update. */
import { DATA_TYPES, MAX_ARRAY_LENGTH, type DataKind } from "./data-types.js";

/** The `ttlMs` of a plain update, which gives the entry the receiver's full `expire`. */
export const UNTIMED = -1;

/**
 * Words of `Entry.values` per element. A 64-bit counter is its low half, then its high half. A rate
 * is its age in ms, `curr` and `prev`. `server_id` is its two's complement.
 */
export const WORDS_PER_VALUE: Readonly<Record<DataKind, number>> = {
  counter: 1,
  counter64: 2,
  rate: 3,
  gauge: 1,
  tag: 1,
  serverId: 1,
  serverKey: 0,
};

const MAX_WORDS = DATA_TYPES.reduce(
  (sum, type) => sum + WORDS_PER_VALUE[type.kind] * (type.isArray ? MAX_ARRAY_LENGTH : 1),
  0,
);

/** Valid only during the call that it is passed to. */
export class Entry {
  /** The key is `keyLength` bytes of this buffer from `keyStart`, as on the wire. */
  keyBytes: Uint8Array = new Uint8Array(0);
  keyStart = 0;
  keyLength = 0;
  /** For the receiver to note the key's hash in. It is 0 in every new update. */
  keyHash = 0;
  /** Time left to live, or `UNTIMED`. */
  ttlMs = UNTIMED;
  /** The values of the definition's fields, packed in order. */
  readonly values = new Uint32Array(MAX_WORDS);
  /** One character per byte. `undefined` is "no value"; the empty string clears the receiver's. */
  serverKey: string | undefined = undefined;
}
