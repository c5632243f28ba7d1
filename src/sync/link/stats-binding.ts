/**
 * A node's `stickd.stats`. Nothing in it is stored or passed on: its reports only show which keys to
 * put right. There is no delete, so a value is withdrawn by a 0, which is what a missing key reads.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import { UNTIMED, type Entry } from "../../protocol/entry.js";
import { holdsNamedNumbers, isServerKey, MAX_STATS_KEY_BYTES } from "../../protocol/stats.js";
import type { Notify } from "../../notice.js";
import type { Report } from "../merge/report.js";
import { IGNORED, type Binding, type Weight, type Wire } from "./binding.js";
import { NumberSender } from "./number-sender.js";

/** So a value outlives stickd by at least three quarters of the table's `expire`. */
const REFRESHES_PER_LIFE = 4;
/** The wire shows neither an eviction nor a `clear table`, so even an endless table needs them. */
const MAX_REFRESH_MS = 300_000;
const MIN_REFRESH_MS = 250;

/** Past this many keys to put right, the node is read again for the rest. */
const MAX_OWED = 65_536;

/** In place of what the node holds. */
const UNKNOWN = -1;

export class StatsBinding implements Binding {
  readonly isCaughtUp = true;
  private readonly sender: NumberSender;
  private readonly valueAt: number;
  private readonly refreshMs: number;
  /** Keys that may be wrong on the node, with what its lesson showed. */
  private readonly owed: Map<string, number>;
  private hasOverflowed = false;
  private hasWarned: boolean;
  /** What is left of sending every key. */
  private round: Iterator<[string, number], undefined> | undefined;
  private roundDueMs = -Infinity;

  private constructor(
    readonly definition: TableDefinition,
    private readonly wire: Wire,
    private readonly notify: Notify,
    before: StatsBinding | undefined,
  ) {
    this.sender = new NumberSender(wire, definition);
    // Only `server_id` can come before it.
    this.valueAt = definition.fields.findIndex(({ type }) => type.name === "gpt0");
    const shareMs = definition.expireMs / REFRESHES_PER_LIFE || Infinity;
    this.refreshMs = Math.max(MIN_REFRESH_MS, Math.min(shareMs, MAX_REFRESH_MS));
    this.owed = before?.owed ?? new Map<string, number>();
    this.hasWarned = before?.hasWarned ?? false;
  }

  /** `before` is the binding that it replaces. */
  static open(definition: TableDefinition, wire: Wire, notify: Notify, before: Binding): Binding {
    const earlier = before instanceof StatsBinding ? before : undefined;
    if (holdsNamedNumbers(definition)) return new StatsBinding(definition, wire, notify, earlier);
    notify({
      level: "warn",
      code: "STATS_TABLE_UNUSABLE",
      message: "the stats table needs type string and store gpt0",
      fields: { peer: wire.node.name, table: definition.name },
    });
    return IGNORED;
  }

  /** Whether nothing is left to put right. */
  get isClean(): boolean {
    return this.owed.size === 0 && !this.hasOverflowed;
  }

  /** For a key whose value has changed, or is withdrawn. */
  owe(key: string, held = UNKNOWN): void {
    if (this.owed.size < MAX_OWED || this.owed.has(key)) this.owed.set(key, held);
    else this.hasOverflowed = true;
  }

  /**
   * Sends about `budget` keys at most, and returns whether more may wait. With `sparesHistory`, the
   * node keeps those that we have no value for, other than server counts.
   */
  feed(
    values: ReadonlyMap<string, number>,
    sparesHistory: boolean,
    budget: number,
    nowMs: number,
  ): boolean {
    let left = budget;
    const isRoundDue = !this.round && nowMs >= this.roundDueMs;
    for (const [key, held] of this.owed) {
      if (left-- <= 0) return true;
      this.owed.delete(key);
      const value = values.get(key);
      if (value !== undefined) {
        if (value !== held && !isRoundDue) this.send(key, value);
      } else if (held === UNKNOWN || !sparesHistory || isServerKey(key)) this.send(key, 0);
    }
    if (isRoundDue) this.beginRound(values, nowMs);
    for (; this.round && left > 0; left--) {
      const { done, value } = this.round.next();
      if (done) this.round = undefined;
      else this.send(...value);
    }
    return this.round !== undefined;
  }

  report({ keyBytes, keyStart, keyLength, values }: Entry, { kind }: Report): void {
    const held = values[this.valueAt];
    if (keyLength > MAX_STATS_KEY_BYTES) return;
    const key = String.fromCharCode(...keyBytes.subarray(keyStart, keyStart + keyLength));
    // Any other report is of a write by the node itself.
    if (kind !== "lesson") this.owe(key);
    else if (held !== 0 && !this.owed.has(key)) this.owe(key, held);
  }

  weigh = (): Weight => "plain";
  sendChanges = (): number => 0;
  backlog = (): number => 0;
  restore = (): boolean => false;
  resend = (): void => undefined;
  settle = (): void => undefined;
  close = (): void => undefined;

  private beginRound(values: ReadonlyMap<string, number>, nowMs: number): void {
    this.round = values.entries();
    this.roundDueMs = nowMs + this.refreshMs;
    if (this.hasOverflowed) this.wire.resync.learning.on("outdated");
    this.hasOverflowed = false;
  }

  private send(key: string, value: number): void {
    const { name, keySize } = this.definition;
    // HAProxy would cut it, and so write to another key.
    if (key.length < keySize) this.sender.send(Buffer.from(key, "latin1"), value, UNTIMED);
    else if (!this.hasWarned) {
      this.hasWarned = true;
      this.notify({
        level: "warn",
        code: "STATS_KEY_TOO_LONG",
        message: "keys longer than the stats table's len are not sent: raise it",
        fields: { peer: this.wire.node.name, table: name, len: keySize - 1, key },
      });
    }
  }
}
