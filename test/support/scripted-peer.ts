// A node without HAProxy: it dials stickd, lists its tables, and sends exactly what it is told to.
// For what HAProxy cannot do on cue: a million updates at once, or an action at an acknowledgement.
import { connect, type Socket } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import { definitionBody } from "../../src/protocol/definition-codec.js";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { Entry, UNTIMED } from "../../src/protocol/entry.js";
import { DEFINE } from "../../src/protocol/messages.js";
import type { LessonEnd, PeerListener, PeerOutput, TableWriter } from "../../src/protocol/peer.js";
import { Session, TICK_INTERVAL_MS } from "../../src/protocol/session.js";
import { frame, Recorder, type Update } from "../protocol/wire.js";
import { HOST } from "./ports.js";
import { GiveUp, type Scope } from "./scope.js";

export { table, type Update } from "../protocol/wire.js";

export interface ScriptedPeerOptions {
  tables: TableDefinition[];
  name?: string;
  /** The name that stickd goes by. */
  called?: string;
  /** How it ends its lessons, which list its tables and hold no entries. By default "finished". */
  lessonEnd?: LessonEnd;
  /** Takes stickd's updates instead of `updates`, with no object made for each. */
  onUpdate?: (table: string, entry: Entry, definition: TableDefinition) => void;
}

/** Sets the values of the update `index`. The entry comes untimed, with `index` as a 4-byte key. */
export type Fill = (entry: Entry, index: number) => void;

interface OwnTable {
  readonly id: number;
  readonly definition: TableDefinition;
  writer?: TableWriter;
  sentId: number;
  ackedId: number;
}

export class ScriptedPeer {
  /** What stickd has sent, in order. All of it is acknowledged at once. */
  readonly updates: Update[];
  /** Called as the acknowledgement is read, before anything else happens. */
  onAck?: (table: string, updateId: number) => void;
  /** How many lessons it has given, and how those that it asked for ended. */
  lessonsGiven = 0;
  readonly lessonsTaken: LessonEnd[] = [];
  /** Why the connection ended, once it has. */
  closedBy?: string;

  readonly #tables: OwnTable[];
  readonly #session: Session;
  readonly #socket: Socket;
  readonly #recorder = new Recorder(undefined as never);
  /** By stickd's table ID, the last update that is still to be acknowledged. */
  readonly #owed = new Map<number, number>();
  #output!: PeerOutput;

  private constructor(
    private readonly scope: Scope,
    port: number,
    private readonly options: ScriptedPeerOptions,
  ) {
    const { name: caller = "lb1", called = "stickd" } = options;
    this.updates = this.#recorder.updates;
    this.#tables = options.tables.map((definition, index) => {
      return { id: index + 1, definition, sentId: 0, ackedId: 0 };
    });
    const socket = (this.#socket = connect({ port, host: HOST, noDelay: true }));
    const ticker = setInterval(() => {
      this.#session.tick(performance.now());
      this.#flush();
    }, TICK_INTERVAL_MS);
    this.#session = new Session(
      {
        open: (_hello, output) => ((this.#output = output), this.#listener()),
        unusableTable: (name, reason) => {
          throw new Error(`stickd defined ${name} wrongly: ${reason}`);
        },
        closed: ({ code }) => {
          this.closedBy = code;
          clearInterval(ticker);
          socket.destroy();
        },
      },
      performance.now(),
      { version: "2.1", called, caller, pid: process.pid },
    );
    socket.on("data", (chunk) => {
      this.#session.receive(chunk, performance.now());
      for (const [tableId, updateId] of this.#owed) this.#output.acknowledge(tableId, updateId);
      this.#owed.clear();
      this.#flush();
    });
    socket.on("error", () => {}).on("close", () => this.close());
    this.#flush();
  }

  /** Resolves once it has answered stickd's first resync request. */
  static async connect(scope: Scope, port: number, options: ScriptedPeerOptions) {
    const peer = new ScriptedPeer(scope, port, options);
    scope.defer(() => peer.close());
    await peer.#waitFor(() => peer.lessonsGiven > 0);
    return peer;
  }

  /** Resolves once its hello is accepted. For calling HAProxy, which asks only one peer to teach. */
  static async greet(scope: Scope, port: number, options: ScriptedPeerOptions) {
    const peer = new ScriptedPeer(scope, port, options);
    scope.defer(() => peer.close());
    await peer.#waitFor(() => peer.#output !== undefined);
    return peer;
  }

  /** The last update ID that stickd has acknowledged. Each table's IDs count from 1. */
  ackedId(table: string): number {
    return this.#table(table).ackedId;
  }

  /** Sends as fast as stickd reads. Resolves when all are written, or the connection has ended. */
  async send(table: string, count: number, fill: Fill): Promise<void> {
    const own = this.#table(table);
    const entry = new Entry();
    const key = Buffer.alloc(4);
    for (let index = 0; index < count && !this.closedBy; index++) {
      key.writeUInt32BE(index);
      entry.keyBytes = key;
      entry.keyLength = key.length;
      entry.ttlMs = UNTIMED;
      fill(entry, index);
      if (!this.#encode(own, entry)) throw new Error(`update ${index} is too large`);
      if (this.#output.isFull) await this.#drain();
    }
    this.#flush();
  }

  /** Sends one update in a write of its own, as a node below saturation does. */
  sendOne(table: string, entry: Entry): void {
    if (!this.#encode(this.#table(table), entry)) throw new Error("the update is too large");
    this.#flush();
  }

  /** Sends bytes that the encoder would not. */
  sendRaw(bytes: Uint8Array): void {
    this.#socket.write(bytes);
  }

  /** Waits until stickd has acknowledged all that was sent. */
  allAcked(timeoutMs?: number): Promise<void> {
    return this.#waitFor(() => this.#tables.every((own) => own.ackedId === own.sentId), timeoutMs);
  }

  /** Asks for a lesson, as a new HAProxy process does, and waits for its end. */
  async learn(): Promise<void> {
    const before = this.lessonsTaken.length;
    this.#output.requestResync();
    this.#flush();
    await this.#waitFor(() => this.lessonsTaken.length > before);
  }

  close(): void {
    this.#session.close({ code: "PEER_CLOSED" }, performance.now());
  }

  #listener(): PeerListener {
    const { onUpdate } = this.options;
    return {
      define: (tableId, definition) => {
        const recorded = this.#recorder.define(tableId, definition);
        return {
          update: (updateId, entry) => {
            this.#owed.set(tableId, updateId);
            if (onUpdate) onUpdate(definition.name, entry, definition);
            else recorded.update(updateId, entry);
          },
        };
      },
      acknowledged: (tableId, updateId) => {
        const own = this.#tables[tableId - 1];
        own.ackedId = updateId;
        this.onAck?.(own.definition.name, updateId);
      },
      resyncRequested: () => this.#teach(),
      lessonEnded: (end) => void this.lessonsTaken.push(end),
      closed: () => {},
    };
  }

  /** The encoder defines a table only along with an update, so these frames go past it. */
  #teach(): void {
    this.#flush();
    for (const own of this.#tables) {
      this.#socket.write(frame(DEFINE, definitionBody(own.id, own.definition)));
      // A new writer sends its definition again.
      own.writer = undefined;
    }
    this.#output.endLesson(this.options.lessonEnd ?? "finished");
    this.lessonsGiven++;
  }

  #encode(own: OwnTable, entry: Entry): boolean {
    own.writer ??= this.#output.table(own.id, own.definition);
    return own.writer.update(++own.sentId, entry);
  }

  #flush(): void {
    const bytes = this.#session.take(performance.now());
    if (bytes && !this.closedBy) this.#socket.write(bytes);
  }

  /** Always yields, so that what stickd sends is read during a long `send`. */
  async #drain(): Promise<void> {
    const socket = this.#socket;
    this.#flush();
    if (!socket.writableNeedDrain) return nextTurn();
    await new Promise<void>((resolve) => {
      const done = () => (socket.off("drain", done).off("close", done), resolve());
      socket.on("drain", done).on("close", done);
    });
  }

  #table(name: string): OwnTable {
    const own = this.#tables.find(({ definition }) => definition.name === name);
    if (!own) throw new Error(`the scripted peer has no table ${name}`);
    return own;
  }

  async #waitFor(condition: () => boolean, timeoutMs?: number): Promise<void> {
    const probe = () => {
      if (condition()) return true;
      if (this.closedBy) throw new GiveUp(`the scripted peer is closed: ${this.closedBy}`);
      return false;
    };
    await this.scope.waitFor(probe, true, timeoutMs);
  }
}
