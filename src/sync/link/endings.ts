/** The keys that have ended and are to be emptied on one node, from then until it has done so. */
import type { KeySlice } from "../../table/key-index.js";
import { keyOfText, textOfKey } from "../../table/key-text.js";
import type { Table } from "../store/catalog.js";
import type { Outbox } from "./outbox.js";

/** Past this the node is read again once it has caught up, which shows what it still holds. */
const MAX_KEYS = 65_536;

export interface Ender {
  readonly table: Table;
  /** Writes the zeros, unless the key is in use again. Returns whether it did. */
  end(key: KeySlice, nowMs: number): boolean;
}

function idOf({ identity: { name } }: Table, key: string): string {
  return `${name.length} ${name}${key}`;
}

export class Endings {
  private waiting: { readonly ender: Ender; readonly text: string }[] = [];
  /** By table and key, how many writes are not acknowledged. */
  private readonly writes = new Map<string, number>();
  private hasDropped = false;

  constructor(
    private readonly outbox: Outbox,
    private readonly readAgain: () => void,
  ) {}

  add(ender: Ender, key: KeySlice): void {
    if (this.waiting.length + this.writes.size >= MAX_KEYS) this.hasDropped = true;
    else this.waiting.push({ ender, text: textOfKey(key) });
  }

  get isWriting(): boolean {
    return this.writes.size > 0;
  }

  /** Whether a report of the key may have crossed its zeros, or be made of them. */
  isCrossing(table: Table, key: KeySlice): boolean {
    return this.writes.size > 0 && this.writes.has(idOf(table, textOfKey(key)));
  }

  /** Keeps that so until the node has what was just sent. */
  prolong(table: Table, key: KeySlice): void {
    this.watch([idOf(table, textOfKey(key))]);
  }

  /** Returns whether more are waiting. */
  send(budget: number, nowMs: number): boolean {
    if (this.waiting.length === 0) {
      if (!this.hasDropped || this.writes.size > 0) return false;
      this.hasDropped = false;
      this.readAgain();
      return false;
    }
    const sent: string[] = [];
    let count = 0;
    for (const { ender, text } of this.waiting) {
      if (count === budget || this.outbox.output.isFull) break;
      count++;
      if (ender.end(keyOfText(text), nowMs)) sent.push(idOf(ender.table, text));
    }
    this.waiting = this.waiting.slice(count);
    if (sent.length > 0) this.watch(sent);
    return this.waiting.length > 0;
  }

  private watch(texts: readonly string[]): void {
    const { writes } = this;
    for (const text of texts) writes.set(text, (writes.get(text) ?? 0) + 1);
    this.outbox.whenAcknowledged(() => {
      for (const text of texts) {
        const left = (writes.get(text) ?? 0) - 1;
        if (left > 0) writes.set(text, left);
        else writes.delete(text);
      }
    });
  }
}
