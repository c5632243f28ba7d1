/** One table's reports that hang on the verdict, or lack a date. The latest of each key waits here. */
import type { TableDefinition } from "../../protocol/definition.js";
import { Entry, WORDS_PER_VALUE } from "../../protocol/entry.js";
import { textOfKey } from "../../table/key-text.js";
import type { Report } from "../merge/report.js";

interface Doubt extends Pick<Report, "kind" | "madeMs" | "isLearned"> {
  readonly ttlMs: number;
  readonly values: readonly number[];
  readonly serverKey: string | undefined;
  readonly arrivedMs: number;
}

const entry = new Entry();

export class Doubts {
  /** Every table of every connection has its `Doubts`, and few ever hold one. */
  private byKey: Map<string, Doubt> | undefined;
  private readonly words: number = 0;
  /** The words that hold the age of a rate, which changes by itself. */
  private readonly ages: Set<number> | undefined;

  constructor({ fields }: TableDefinition) {
    for (const { type, length } of fields) {
      for (let left = length; left > 0; left--, this.words += WORDS_PER_VALUE[type.kind])
        if (type.kind === "rate") (this.ages ??= new Set()).add(this.words);
    }
  }

  get size(): number {
    return this.byKey?.size ?? 0;
  }

  has(given: Entry): boolean {
    return this.byKey?.has(textOfKey(given)) ?? false;
  }

  put(given: Entry, { kind, madeMs, isLearned }: Report, arrivedMs: number): void {
    const { ttlMs, serverKey } = given;
    const values = Array.from(given.values.subarray(0, this.words));
    const key = textOfKey(given);
    this.byKey ??= new Map();
    const known = this.byKey.get(key);
    // What the node repeats after a lesson has lost its date.
    const isRepeat = kind !== "live" && kind !== "lesson" && known?.kind === "lesson";
    if (isRepeat && known.values.every((word, at) => word === values[at] || this.ages?.has(at)))
      return;
    this.byKey.set(key, { kind, madeMs, isLearned, ttlMs, values, serverKey, arrivedMs });
  }

  delete(given: Entry): void {
    this.byKey?.delete(textOfKey(given));
  }

  /** Fills in `report` for each. */
  each(report: Report, visit: (entry: Entry, arrivedMs: number) => void): void {
    for (const [key, doubt] of this.byKey ?? []) {
      entry.keyBytes = Buffer.from(key, "latin1");
      entry.keyLength = key.length;
      entry.ttlMs = doubt.ttlMs;
      entry.serverKey = doubt.serverKey;
      entry.values.set(doubt.values);
      report.kind = doubt.kind;
      // It is of the past by now, and must not beat what has come since.
      report.madeMs = Math.min(doubt.madeMs, doubt.arrivedMs - 1);
      report.isLearned = doubt.isLearned;
      visit(entry, doubt.arrivedMs);
    }
  }

  clear(): void {
    this.byKey = undefined;
  }
}
