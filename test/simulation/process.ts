/** A model of one HAProxy process: its tables, and its side of the peers protocol. */
import type { TableDefinition } from "../../src/protocol/definition.js";
import type { Clock } from "./clock.js";
import { StickTable, type Payload, type Row, type TableConfig } from "./stick-table.js";
import type { Message } from "./wire.js";

/** How long a new process waits for its predecessor, and then for a remote teacher. */
const RESYNC_TIMEOUT_MS = 5000;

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

  constructor(readonly send: (message: Message) => void) {}
}

const distance = (fromId: number, toId: number) => (toId - fromId) >>> 0;

export class Process {
  readonly tables: StickTable[];
  state: "awaitsHandOver" | "seeksTeacher" | "inSync" = "awaitsHandOver";
  private giveUpMs = Infinity;
  private readonly sessions = new Map<string, Session>();
  private readonly progress = new Map<string, Progress[]>();
  private readonly answeredPartial = new Set<string>();

  constructor(
    private readonly clock: Clock,
    configs: readonly TableConfig[],
    private readonly hasTimedUpdates: boolean,
    private readonly firstId: number,
  ) {
    this.tables = configs.map((config) => new StickTable(config, firstId));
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
    clock.after(afterMs, () => {
      for (const table of old.tables) {
        for (const row of table.live(clock.nowMs)) {
          this.learn(table.config, table.encode(row, true, clock.nowMs));
        }
      }
      this.state = "inSync";
    });
  }

  connected(peer: string, send: (message: Message) => void) {
    const progress =
      this.progress.get(peer) ??
      this.tables.map(() => ({ acknowledgedId: this.firstId, pushedId: 0 }));
    for (const each of progress) each.pushedId = each.acknowledgedId;
    this.progress.set(peer, progress);
    this.sessions.set(peer, new Session(send));
    this.flush();
  }

  disconnected(peer: string) {
    const wasLearning = this.sessions.get(peer)?.isLearning;
    this.sessions.delete(peer);
    if (wasLearning) this.seekTeacher();
  }

  receive(peer: string, message: Message) {
    const session = this.sessions.get(peer)!;
    const progress = this.progress.get(peer)!;
    switch (message.kind) {
      case "update":
        if (this.learn(message.definition, message)) {
          session.dueAcks.set(message.tableId, message.updateId);
        }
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
        if (message.kind === "finished") this.state = "inSync";
        else {
          this.answeredPartial.add(peer);
          this.seekTeacher();
        }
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
      }
      for (; session.confirms > 0; session.confirms--) session.send({ kind: "confirm" });
    }
  }

  private chooseTeacher() {
    if (this.state !== "seeksTeacher") return;
    if ([...this.sessions.values()].some(({ isLearning }) => isLearning)) return;
    const teacher = [...this.sessions].find(([peer]) => !this.answeredPartial.has(peer))?.[1];
    if (teacher) {
      teacher.isLearning = true;
      teacher.send({ kind: "resync" });
    } else if (this.clock.nowMs >= this.giveUpMs) {
      this.state = "inSync";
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
      const payload = table.encode(row, isLesson && this.hasTimedUpdates, nowMs);
      session.send({ kind: "update", ...of, updateId: row.updateId!, ...payload });
    }
    progress.pushedId = table.localId;
  }

  private learn(from: TableDefinition, update: Payload) {
    const table = this.table(from.name);
    if (table?.config.keyType !== from.keyType || table.config.keySize !== from.keySize)
      return false;
    const { writeTo } = table.config;
    table.learn(from, update, this.clock.nowMs);
    if (writeTo) this.table(writeTo)!.learn(from, update, this.clock.nowMs, true);
    return true;
  }
}
