/** The reused carrier of a run of updates for one table, laid out flat so that one loop encodes it. */
import { STEP_WORD, type Plan } from "./plan.js";

/** So many updates are decoded, or encoded, at a time. */
export const RUN_UPDATES = 64;

/** Longer keys, and tables with more words, are sent one update at a time. */
export const MAX_RUN_KEY_BYTES = 128;
export const MAX_RUN_WORDS = 16;

export function fitsRuns({ keySize, steps }: Plan): boolean {
  return (
    keySize <= MAX_RUN_KEY_BYTES &&
    steps.length <= MAX_RUN_WORDS &&
    steps.every((step) => step === STEP_WORD)
  );
}

export class Updates {
  count = 0;
  readonly ttlsMs = new Int32Array(RUN_UPDATES);
  /** Each key begins at a multiple of `MAX_RUN_KEY_BYTES`. */
  readonly keys = new DataView(new ArrayBuffer(RUN_UPDATES * MAX_RUN_KEY_BYTES));
  readonly keyLengths = new Int32Array(RUN_UPDATES);
  /** As `Entry.values`. Those of each update begin at a multiple of `MAX_RUN_WORDS`. */
  readonly values = new Int32Array(RUN_UPDATES * MAX_RUN_WORDS);
}
