/** A connection between a model node and the real engine: ordered, late, narrow and easily cut. */
import type { TableDefinition } from "../../src/protocol/definition.js";
import { Entry, UNTIMED, WORDS_PER_VALUE } from "../../src/protocol/entry.js";
import type { LessonEnd, PeerListener, PeerOutput, UpdateSink } from "../../src/protocol/peer.js";
import { planFor } from "../../src/protocol/plan.js";
import {
  fitsRuns,
  MAX_RUN_KEY_BYTES,
  MAX_RUN_WORDS,
  RUN_UPDATES,
  type Updates,
} from "../../src/protocol/updates.js";
import type { Clock } from "./clock.js";
import type { Payload } from "./stick-table.js";

interface OfTable {
  readonly tableId: number;
  readonly definition: TableDefinition;
}

export type Update = { kind: "update"; updateId: number } & OfTable & Payload;

export type Message =
  | Update
  | ({ kind: "define" } & OfTable)
  | { kind: "ack"; tableId: number; updateId: number }
  | { kind: "resync" | "confirm" | LessonEnd };

/** One direction of a connection. */
export class Pipe {
  readonly queue: { dueMs: number; message: Message }[] = [];
  private stalledUntilMs = 0;
  private isClosed = false;

  constructor(
    private readonly clock: Clock,
    private readonly delayMs: () => number,
    private readonly deliver: (messages: Message[]) => void,
  ) {}

  send(message: Message) {
    if (this.isClosed) return;
    this.queue.push({ dueMs: this.clock.nowMs + this.delayMs(), message });
    if (this.queue.length === 1) this.schedule();
  }

  stall(spanMs: number) {
    this.stalledUntilMs = this.clock.nowMs + spanMs;
  }

  /** What is on its way is lost. */
  close() {
    this.isClosed = true;
    this.queue.length = 0;
  }

  private schedule() {
    const { clock, queue } = this;
    clock.after(Math.max(0, Math.max(queue[0].dueMs, this.stalledUntilMs) - clock.nowMs), () => {
      const late = queue.findIndex(
        ({ dueMs }) => Math.max(dueMs, this.stalledUntilMs) > clock.nowMs,
      );
      const due = queue.splice(0, late < 0 ? queue.length : late);
      if (queue.length > 0) this.schedule();
      if (due.length > 0) this.deliver(due.map(({ message }) => message));
    });
  }
}

const incoming = Array.from({ length: RUN_UPDATES }, () => new Entry());

const outgoing = new Entry();

/** Cuts messages as the decoder does: into runs of one table's updates, and single others. */
export function* runsOf(messages: readonly Message[]) {
  for (let start = 0, end = 1; start < messages.length; start = end++) {
    const first = messages[start];
    const joins = (next?: Message) =>
      first.kind === "update" && next?.kind === "update" && next.tableId === first.tableId;
    while (end - start < RUN_UPDATES && joins(messages[end])) end++;
    yield messages.slice(start, end);
  }
}

/** Stands where the protocol's session does, between the engine and the messages. */
export class EngineEnd implements PeerOutput {
  listener: PeerListener | undefined;
  /** The node has ended a lesson with *finished*. */
  hasReadAll = false;
  private readonly sinks = new Map<number, UpdateSink>();

  constructor(
    private readonly pipe: Pipe,
    private readonly capacity: number,
    readonly hasTimedUpdates: boolean,
    /** If not, the engine can take none of its short cuts. */
    private readonly usesRuns = true,
  ) {}

  get isFull() {
    return this.pipe.queue.length >= this.capacity;
  }

  table(tableId: number, definition: TableDefinition) {
    const { fields } = definition;
    const count = fields.reduce(
      (n, { type, length }) => n + WORDS_PER_VALUE[type.kind] * length,
      0,
    );
    const update = (updateId: number, entry: Entry) => {
      const { keyBytes, keyStart, keyLength, serverKey } = entry;
      const key = String.fromCharCode(...keyBytes.subarray(keyStart, keyStart + keyLength));
      const ttlMs = entry.ttlMs === UNTIMED || !this.hasTimedUpdates ? undefined : entry.ttlMs;
      const words = Array.from(entry.values.subarray(0, count));
      this.pipe.send({
        kind: "update",
        tableId,
        definition,
        updateId,
        key,
        ttlMs,
        words,
        serverKey,
      });
      return true;
    };
    const updateAll = (firstId: number, updates: Updates, isTimed: boolean) => {
      const entry = outgoing;
      entry.keyBytes = new Uint8Array(updates.keys.buffer);
      entry.serverKey = undefined;
      for (let at = 0; at < updates.count; at++) {
        entry.keyStart = at * MAX_RUN_KEY_BYTES;
        entry.keyLength = updates.keyLengths[at];
        entry.ttlMs = isTimed ? updates.ttlsMs[at] : UNTIMED;
        entry.values.set(updates.values.subarray(at * MAX_RUN_WORDS, (at + 1) * MAX_RUN_WORDS));
        update((firstId + at) >>> 0, entry);
      }
    };
    return { update, updateAll, takesRuns: this.usesRuns && fitsRuns(planFor(definition)) };
  }

  acknowledge(tableId: number, updateId: number) {
    this.pipe.send({ kind: "ack", tableId, updateId });
  }

  requestResync() {
    this.pipe.send({ kind: "resync" });
  }

  endLesson(kind: LessonEnd) {
    this.pipe.send({ kind });
  }

  /** One message, or a run of updates. */
  receive(run: readonly Message[], nowMs: number) {
    const [message] = run;
    const { listener, sinks } = this;
    if (!listener) return;
    switch (message.kind) {
      case "define":
      case "update": {
        const { tableId, definition } = message;
        if (!sinks.has(tableId)) sinks.set(tableId, listener.define(tableId, definition, nowMs));
        if (message.kind === "define") return;
        return this.receiveUpdates(sinks.get(tableId)!, run as Update[], nowMs);
      }
      case "ack":
        return listener.acknowledged(message.tableId, message.updateId, nowMs);
      case "confirm":
        return listener.lessonConfirmed?.(nowMs);
      case "resync":
        return listener.resyncRequested(nowMs);
      case "finished":
      case "partial":
        this.hasReadAll ||= message.kind === "finished";
        this.pipe.send({ kind: "confirm" });
        return listener.lessonEnded(message.kind, nowMs);
    }
  }

  private receiveUpdates(sink: UpdateSink, updates: readonly Update[], nowMs: number) {
    updates.forEach(({ key, ttlMs = UNTIMED, words, serverKey }, at) => {
      const keyBytes = Buffer.from(key, "latin1");
      Object.assign(incoming[at], {
        keyBytes,
        keyLength: key.length,
        keyHash: 0,
        ttlMs,
        serverKey,
      });
      incoming[at].values.set(words);
    });
    const ids = Int32Array.from(updates, ({ updateId }) => updateId);
    if (this.usesRuns) sink.updateAll!(ids, incoming, ids.length, nowMs);
    else ids.forEach((id, at) => sink.update(id >>> 0, incoming[at], nowMs));
  }
}
