/** A model of one HAProxy process: its tables, and its side of the peers protocol. */
import type { TableDefinition } from "../../src/protocol/definition.js";
import type { Clock } from "./clock.js";
import type { Write } from "./observer.js";
import { takes, type Peer } from "./shards.js";
import { StickTable, type Payload, type Row, type TableConfig } from "./stick-table.js";
import type { Faults } from "./versions.js";
import type { Message, Update } from "./wire.js";

/** How long a new process waits for its predecessor, and then for a remote teacher. */
const RESYNC_TIMEOUT_MS = 5000;

/** The node that a process runs on. */
export interface Host {
  readonly clock: Clock;
  readonly faults: Faults;
  readonly hasTimedUpdates: boolean;
  readonly firstId: number;
  /** All that it lists, connected or not. */
  peers(): readonly Peer[];
  written(write: Write): void;
  sent(peer: string, update: Update, row: Row): void;
  taught(peer: string): void;
}

/** How far one peer has got with one table. */
interface Progress {
  acknowledgedId: number;
  pushedId: number;
}

/** What lasts as long as one connection. */
class Session {
  teaching: "no" | "asked" | "awaitsConfirm" = "no";
  isLearning = false;
  confirms = 0;
  readonly dueAcks = new Map<number, number>();

  constructor(
    readonly peer: Peer,
    readonly send: (message: Message) => void,
  ) {}
}

const distance = (fromId: number, toId: number) => (toId - fromId) >>> 0;

export class Process {
  readonly tables: StickTable[];
  state: "awaitsHandOver" | "seeksTeacher" | "inSync" = "awaitsHandOver";
  inSyncAtMs = Infinity;
  /** The old process has yet to hand its tables over, and will. */
  isInheriting = false;
  private readonly clock: Clock;
  private giveUpMs = Infinity;
  private readonly sessions = new Map<string, Session>();
  private readonly progress = new Map<string, Progress[]>();
  /** Peers that have no more to teach: they answered *partial*, or their shard is learned. */
  private readonly exhausted = new Set<string>();

  constructor(
    private readonly host: Host,
    configs: readonly TableConfig[],
  ) {
    this.clock = host.clock;
    this.tables = configs.map((config) => new StickTable(config, host.firstId, host.faults));
  }

  table(name: string) {
    return this.tables.find(({ config }) => config.name === name);
  }

  seekTeacher() {
    this.state = "seeksTeacher";
    this.giveUpMs = this.clock.nowMs + RESYNC_TIMEOUT_MS;
    this.clock.after(RESYNC_TIMEOUT_MS, () => this.flush());
    this.flush();
  }

  /** A predecessor that was not in sync itself teaches nothing. */
  inherit(old: Process, afterMs: number) {
    const { clock } = this;
    if (old.state !== "inSync") return clock.after(RESYNC_TIMEOUT_MS, () => this.seekTeacher());
    this.isInheriting = true;
    clock.after(afterMs, () => {
      for (const table of old.tables) {
        for (const row of table.live(clock.nowMs)) {
          this.learn(table.config, table.encode(row, true, clock.nowMs), row);
        }
      }
      this.isInheriting = false;
      this.finish();
    });
  }

  connected(peer: Peer, send: (message: Message) => void) {
    const progress =
      this.progress.get(peer.name) ??
      this.tables.map(() => ({ acknowledgedId: this.host.firstId, pushedId: 0 }));
    progress.forEach((each, at) => {
      // An acknowledged ID that lies ahead is one of a learned entry, so all is sent again.
      const { localId } = this.tables[at];
      if (((localId - each.acknowledgedId) | 0) < 0)
        each.acknowledgedId = (localId + 2 ** 31) >>> 0;
      each.pushedId = each.acknowledgedId;
    });
    this.progress.set(peer.name, progress);
    this.sessions.set(peer.name, new Session(peer, send));
    this.exhausted.delete(peer.name);
  }

  disconnected(peer: string) {
    const wasLearning = this.sessions.get(peer)?.isLearning;
    this.sessions.delete(peer);
    this.exhausted.delete(peer);
    if (wasLearning) this.seekTeacher();
  }

  receive(peer: string, message: Message) {
    const session = this.sessions.get(peer)!;
    const progress = this.progress.get(peer)!;
    switch (message.kind) {
      case "update":
        if (!this.learn(message.definition, message, peer)) break;
        if (session.isLearning && this.host.faults.acksNoLesson) break;
        session.dueAcks.set(message.tableId, message.updateId);
        break;
      case "ack":
        if (session.teaching === "no")
          progress[message.tableId - 1].acknowledgedId = message.updateId;
        break;
      case "resync":
      case "confirm":
        session.teaching = message.kind === "resync" ? "asked" : "no";
        for (const each of progress) each.pushedId = each.acknowledgedId;
        break;
      case "finished":
      case "partial":
        session.confirms++;
        if (!session.isLearning) break;
        session.isLearning = false;
        this.exhausted.add(peer);
        if (message.kind === "finished" && this.isLastShard(session.peer)) this.finish();
        else this.seekTeacher();
    }
  }

  /** Sends all that is owed, to every peer. */
  flush() {
    this.chooseTeacher();
    for (const [peer, session] of this.sessions) {
      for (const [tableId, updateId] of session.dueAcks) {
        session.send({ kind: "ack", tableId, updateId });
      }
      session.dueAcks.clear();
      this.progress.get(peer)!.forEach((progress, at) => this.push(session, progress, at));
      if (session.teaching === "asked") {
        session.teaching = "awaitsConfirm";
        session.send({ kind: this.state === "inSync" ? "finished" : "partial" });
        this.host.taught(peer);
      }
      for (; session.confirms > 0; session.confirms--) session.send({ kind: "confirm" });
    }
  }

  private finish() {
    this.state = "inSync";
    this.inSyncAtMs = this.clock.nowMs;
  }

  /** A teacher with a shard vouches for that shard alone, so the process asks one of each. */
  private isLastShard({ shard }: Peer) {
    if (shard === 0) return true;
    const peers = this.host.peers().filter((peer) => peer.shard !== 0);
    for (const peer of peers) if (peer.shard === shard) this.exhausted.add(peer.name);
    return peers.every(({ name }) => this.exhausted.has(name));
  }

  private chooseTeacher() {
    if (this.state !== "seeksTeacher") return;
    if ([...this.sessions.values()].some(({ isLearning }) => isLearning)) return;
    const teacher = [...this.sessions].find(([peer]) => !this.exhausted.has(peer))?.[1];
    if (teacher) {
      teacher.isLearning = true;
      teacher.send({ kind: "resync" });
    } else if (this.clock.nowMs >= this.giveUpMs) {
      this.finish();
    }
  }

  /** Sends one table's lesson, or its changes. Both go in the order of their IDs, round the circle. */
  private push(session: Session, progress: Progress, at: number) {
    const table = this.tables[at];
    const isLesson = session.teaching === "asked";
    const isHeld = session.teaching === "awaitsConfirm" || session.isLearning;
    if (!isLesson && (isHeld || progress.pushedId === table.localId)) return;
    const { nowMs } = this.clock;
    const place = (row: Row) => distance(progress.pushedId + 1, row.updateId!);
    const span = isLesson ? Infinity : distance(progress.pushedId, table.localId);
    const rows = table.live(nowMs).filter((row) => place(row) < span);
    const of = { tableId: at + 1, definition: table.config };
    session.send({ kind: "define", ...of });
    for (const row of rows.sort((a, b) => place(a) - place(b))) {
      row.isQueued = false;
      if (!takes(session.peer, table.config.name, row.key)) continue;
      const payload = table.encode(row, isLesson && this.host.hasTimedUpdates, nowMs);
      const update: Update = { kind: "update", ...of, updateId: row.updateId!, ...payload };
      this.host.sent(session.peer.name, update, row);
      session.send(update);
    }
    progress.pushedId = table.localId;
  }

  /** Returns whether the table is one of its own. A full one drops the update and acknowledges it. */
  private learn(definition: TableDefinition, update: Payload, from: Write["from"]) {
    const own = this.table(definition.name);
    if (own?.config.keyType !== definition.keyType || own.config.keySize !== definition.keySize)
      return false;
    const { writeTo } = own.config;
    for (const table of writeTo ? [own, this.table(writeTo)!] : [own]) {
      const write = table.learn(definition, update, this.clock.nowMs, table !== own);
      if (!write) break;
      this.host.written({ ...write, table, from });
    }
    return true;
  }
}
