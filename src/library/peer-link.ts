/** One connection of a program's own peer. It stores nothing, and so has nothing to teach. */
import { formatField, type TableDefinition } from "../protocol/definition.js";
import type { PeerListener, PeerOutput, UpdateSink } from "../protocol/peer.js";
import { escapeWord } from "../protocol/text.js";
import { isNameFor, Outbox, outgoing, type Sender } from "../sync/index.js";
import { decodeEntry, type Encoded } from "./entries.js";
import type { PeerOptions } from "./types.js";

/** A program that sends faster than the node acknowledges is told so at this many. */
export const MAX_PENDING = 10_000;

export class PeerLink implements PeerListener {
  readonly name: string;
  isListed = false;
  private readonly tables = new Map<string, TableDefinition>();
  private readonly outbox: Outbox;
  private readonly unsent: { entry: Encoded; done: (isAcknowledged: boolean) => void }[] = [];
  private readonly pending = new Set<(isAcknowledged: boolean) => void>();
  /** By the node's table ID, the last update that is still to be acknowledged. */
  private readonly owed = new Map<number, number>();
  private last: { id: string; sender: Sender } | undefined;

  constructor(
    wireName: string,
    private readonly output: PeerOutput,
    private readonly events: PeerOptions,
    private readonly onClosed: () => void,
  ) {
    this.name = escapeWord(wireName);
    this.outbox = new Outbox(output, () => undefined);
    output.requestResync();
  }

  get isBusy(): boolean {
    return this.pending.size >= MAX_PENDING;
  }

  tableNamed(written: string): TableDefinition | undefined {
    return (
      this.tables.get(written) ??
      [...this.tables.values()].find(({ name }) => isNameFor(written, name))
    );
  }

  define(tableId: number, definition: TableDefinition): UpdateSink {
    this.tables.set(definition.name, definition);
    return {
      update: (updateId, entry) => {
        // A lesson's IDs include those of learned entries, which HAProxy must not resume from.
        if (this.isListed) this.owed.set(tableId, updateId);
        this.events.onUpdate?.({ peer: this.name, ...decodeEntry(definition, entry) });
      },
    };
  }

  acknowledged(_tableId: number, updateId: number): void {
    this.outbox.acknowledge(updateId);
  }

  /** "Finished" would keep the node from asking a peer that does have its tables. */
  resyncRequested(): void {
    this.output.endLesson("partial");
  }

  lessonEnded(): void {
    if (this.isListed) return;
    this.isListed = true;
    this.events.onConnect?.(this.name);
  }

  closed(): void {
    this.onClosed();
    for (const done of this.pending) done(false);
    if (this.isListed) this.events.onDisconnect?.(this.name);
  }

  /** Resolves to whether the node acknowledged it. */
  send(entry: Encoded): Promise<boolean> {
    return new Promise((resolve) => {
      const done = (isAcknowledged: boolean): void => {
        this.pending.delete(done);
        resolve(isAcknowledged);
      };
      this.pending.add(done);
      this.unsent.push({ entry, done });
    });
  }

  flush(): void {
    const { outbox, output } = this;
    for (const [tableId, updateId] of this.owed) output.acknowledge(tableId, updateId);
    this.owed.clear();
    let count = 0;
    for (; count < this.unsent.length && !output.isFull; count++) {
      const { entry, done } = this.unsent[count];
      const before = outbox.sent;
      entry.fill(outgoing);
      this.senderFor(entry.definition).send();
      if (outbox.sent === before) done(false);
      else outbox.whenAcknowledged(() => done(true));
    }
    this.unsent.splice(0, count);
  }

  private senderFor(definition: TableDefinition): Sender {
    const id = [definition.name, ...definition.fields.map(formatField)].join(" ");
    if (this.last?.id !== id) {
      const tableId = [...this.tables.keys()].indexOf(definition.name) + 1;
      this.last = { id, sender: this.outbox.open(tableId, definition) };
    }
    return this.last.sender;
  }
}
