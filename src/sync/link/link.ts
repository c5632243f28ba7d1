/** One connection to one node: what is sent when, in the order that its resync allows. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { LessonEnd, PeerListener, PeerOutput, UpdateSink } from "../../protocol/peer.js";
import type { KeySlice } from "../../table/key-index.js";
import { PeerLimits } from "./peer-limits.js";
import { PeerTables, type PeerTable } from "./peer-tables.js";
import type { Wire } from "./binding.js";
import type { Catalog, Table } from "../store/catalog.js";
import { Endings } from "./endings.js";
import { ClearFeeds } from "./clear-feeds.js";
import type { Context } from "../store/context.js";
import type { Eraser } from "../merge/eraser.js";
import type { FleetNode } from "../fleet/fleet.js";
import { MANY_TABLES } from "../fleet/table-lists.js";
import { Inbox, NO_ID, type LessonState } from "./inbox.js";
import type { Notify } from "../../notice.js";
import type { EngineOptions } from "../fleet/options.js";
import { Outbox, type Sender } from "./outbox.js";
import { Speakers } from "./speakers.js";
import { Resync } from "../resync/resync.js";

/**
 * HAProxy 3.4 cuts off a lesson after 5 s, and what the sockets still hold takes time to read.
 * The rest follows as ordinary updates.
 */
const MAX_LESSON_MS = 2000;

/** A node that takes longer may have been cut off without a word. */
const MAX_ACK_MS = 750;

const LIST_QUIET_MS = 50;

/** Rows per table and turn. Each turn costs a table definition on the wire. */
const TURN_ROWS = 256;

export interface LinkHost {
  readonly context: Context;
  readonly catalog: Catalog;
  readonly options: EngineOptions;
  readonly notify: Notify;
  readonly eraser: Eraser;
  /** When the first update since the last slice of work was read, or `Infinity`. */
  arrivedMs: number;
  /** The last slice of work that took updates in or sent any. */
  batchMs: number;
  /** Is told, per link and slice, when the oldest of the changes just sent can have arrived. */
  readonly onPropagated: ((arrivedMs: number) => void) | undefined;
  listed(link: Link, nowMs: number): void;
  closed(link: Link, nowMs: number): void;
}

export class Link implements PeerListener, LessonState, Wire {
  readonly context: Context;
  readonly eraser: Eraser;
  readonly outbox: Outbox;
  readonly endings: Endings;
  readonly resync: Resync;
  readonly peerTables: PeerTables;
  readonly hasTimedUpdates: boolean;
  /** It has defined a table since its list was last taken. One slice of work takes all such. */
  hasLateTables = false;
  private readonly limits = new PeerLimits();
  private definedMs = -Infinity;
  private restoreHolds = 0;
  /** The last time that the node had acknowledged all that we sent, and the last that it spoke. */
  private inStepMs: number;
  private heardMs: number;
  /** Since when an acknowledgement has been due. */
  private awaitedMs = -Infinity;
  /** How many updates came before the end of our last lesson. */
  private taught = 0;
  /** When the node asked for the lesson that we are giving. */
  private teachingSinceMs: number | undefined;
  private readonly tableIds = new Map<string, number>();
  private readonly clearFeeds: ClearFeeds;
  private markedStamp = -1;
  private isMarking = false;
  /** How many updates had been sent when that was last seen to change. */
  private readonly last = { sent: -1, atMs: 0 };
  private turn = 0;
  private readonly speakers = new Speakers();
  /** The first arrival since the node was last sent all that it was owed. */
  private owedSinceMs = Infinity;

  constructor(
    readonly node: FleetNode,
    readonly address: string,
    private readonly output: PeerOutput,
    private readonly host: LinkHost,
    readonly sinceMs: number,
  ) {
    this.context = host.context;
    this.hasTimedUpdates = output.hasTimedUpdates;
    this.eraser = host.eraser;
    this.inStepMs = this.heardMs = sinceMs;
    this.outbox = new Outbox(output, (table) => {
      host.notify({
        level: "warn",
        code: "UPDATE_TOO_LARGE",
        message: "update not sent: it is larger than the node's buffer",
        fields: { peer: node.name, table },
      });
    });
    this.endings = new Endings(this.outbox, () => this.resync.learning.on("outdated"));
    this.peerTables = new PeerTables(this, host.catalog, host.options, host.notify);
    this.resync = new Resync(node, host.context.fleet, this.peerTables, sinceMs);
    this.clearFeeds = new ClearFeeds(this, this.peerTables);
    this.ask();
  }

  /** The node's tables are read, and it has acknowledged all that it was owed on connecting. */
  get isInSync(): boolean {
    return this.resync.isTeaching && this.peerTables.areSettled;
  }

  /** Whether it is in sync, and has left nothing unacknowledged for long. */
  keepsUp(nowMs: number): boolean {
    const { sent, acknowledged } = this.outbox;
    return this.isInSync && (sent === acknowledged || nowMs < this.awaitedMs + MAX_ACK_MS);
  }

  /** How many updates the node has sent. */
  get received(): number {
    return this.speakers.updates;
  }

  get isListed(): boolean {
    return this.resync.isListed;
  }

  define(tableId: number, definition: TableDefinition, nowMs: number): UpdateSink {
    this.limits.define(definition);
    const inbox = new Inbox(tableId, definition, this);
    this.peerTables.add(inbox, nowMs);
    this.speakers.reset();
    if (this.isListed) this.hasLateTables = this.node.isListing = true;
    this.definedMs = nowMs;
    return inbox;
  }

  /** Whether to take its list again. A long one is not taken while it is still growing. */
  hasListDue(nowMs: number): boolean {
    if (!this.hasLateTables) return false;
    return this.peerTables.size <= MANY_TABLES || nowMs >= this.definedMs + LIST_QUIET_MS;
  }

  updated(nowMs: number): void {
    this.speakers.updates++;
    this.node.lastUpdateMs = this.heardMs = nowMs;
    if (nowMs < this.host.arrivedMs) this.host.arrivedMs = nowMs;
  }

  changed(table: Table, nowMs: number): void {
    this.host.catalog.listener?.changed(table, nowMs);
  }

  acknowledged(_tableId: number, updateId: number, nowMs: number): void {
    this.outbox.acknowledge(updateId);
    this.inStepMs = this.heardMs = nowMs;
  }

  /** From 3.3 HAProxy acknowledges nothing of a lesson. */
  lessonConfirmed(nowMs: number): void {
    this.outbox.acknowledgeFirst(this.taught);
    this.inStepMs = this.heardMs = nowMs;
  }

  resyncRequested(nowMs: number): void {
    this.limits.resync(nowMs);
    // The lesson that has begun answers this request too.
    if (this.teachingSinceMs !== undefined) return;
    this.teachingSinceMs = nowMs;
    // It has lost its tables, or never had them. Whatever it was sent before may be gone.
    if (this.resync.isTeaching) this.peerTables.bind(nowMs, true);
    this.resync.resyncRequested(nowMs);
    if (this.resync.askAtMs === -Infinity) this.ask();
  }

  lessonEnded(end: LessonEnd, nowMs: number): void {
    if (!this.resync.isReading) return;
    this.resync.isListed = true;
    // HAProxy ignored every acknowledgement that it got while it taught.
    for (const { inbox } of this.peerTables.all) inbox.acknowledgedId = NO_ID;
    this.host.listed(this, nowMs);
    this.resync.lessonEnded(end, nowMs);
  }

  closed(nowMs: number): void {
    const { sent, acknowledged } = this.outbox;
    this.resync.closed(sent > acknowledged ? this.inStepMs : this.heardMs, nowMs);
    this.peerTables.close();
    this.speakers.reset();
    this.clearFeeds.restart();
    this.host.closed(this, nowMs);
  }

  senderFor(definition: TableDefinition): Sender {
    const tableId = this.tableIds.get(definition.name) ?? this.tableIds.size + 1;
    this.tableIds.set(definition.name, tableId);
    return this.outbox.open(tableId, definition);
  }

  clearNow(table: Table, key: KeySlice, nowMs: number): void {
    // The queue of clears is for every node, and costs those that are away their counts.
    if (this.output.isFull) this.eraser.repeat(table, key, nowMs);
    else this.clearFeeds.feedFor(table)?.clear(key, nowMs);
  }

  /** Follows a change of roles. */
  rebind(nowMs: number): void {
    if (this.peerTables.bind(nowMs)) this.resync.learning.on("outdated");
  }

  /**
   * For rows that come from elsewhere: guards them against the node's lower reports until the
   * returned function is called, which has the node read again and sent what it lacks.
   */
  holdRestore(nowMs: number): (nowMs: number) => void {
    this.restoreHolds++;
    this.resync.expectRows();
    this.peerTables.bind(nowMs, true);
    return (releasedMs) => {
      this.restoreHolds--;
      this.peerTables.bind(releasedMs, true);
      this.resync.learning.on("outdated");
    };
  }

  /** Returns a function that acknowledges every update received up to now. */
  receipt(): () => void {
    const lastIds = new Map<Inbox, number>();
    for (const inbox of this.speakers.among(this.peerTables)) {
      const { lastId } = inbox;
      if (lastId !== NO_ID && lastId !== inbox.acknowledgedId) lastIds.set(inbox, lastId);
    }
    const hasAdded = this.resync.teaching.state === "storing";
    return () => {
      if (hasAdded) this.resync.teaching.on("stored");
      for (const [inbox, lastId] of lastIds) {
        if (inbox.acknowledgedId === lastId) continue;
        inbox.acknowledgedId = lastId;
        this.output.acknowledge(inbox.tableId, lastId);
      }
    };
  }

  /**
   * Sends about `budget` rows at most, of the restore and the `busy` tables. Returns when to be called
   * again at the latest.
   */
  work(busy: readonly Table[], budget: number, nowMs: number): number {
    const { resync } = this;
    const dueMs = resync.advance(nowMs);
    if (resync.askAtMs === -Infinity || (!resync.isReading && resync.twin.beginsProbe(nowMs)))
      this.ask();
    const { sent, acknowledged } = this.outbox;
    this.awaitedMs = sent === acknowledged ? nowMs : Math.max(this.awaitedMs, this.inStepMs);
    const hasMore = resync.maySend && this.send(busy, budget, nowMs);
    if (this.outbox.sent > sent) this.host.batchMs = nowMs;
    this.samplePropagation(this.outbox.sent > sent, hasMore);
    const isRestoring = resync.isTeaching && this.peerTables.nextToRestore !== undefined;
    if (this.teachingSinceMs !== undefined) {
      const isTaught = resync.mayRestore && !isRestoring;
      if (isTaught || nowMs >= this.teachingSinceMs + MAX_LESSON_MS) this.endLesson();
    }
    const askAtMs = isRestoring || this.teachingSinceMs !== undefined ? Infinity : resync.askAtMs;
    if (nowMs >= askAtMs) this.ask();
    if (hasMore && !this.output.isFull) return nowMs;
    const taughtMs = (this.teachingSinceMs ?? Infinity) + MAX_LESSON_MS;
    return Math.min(taughtMs, dueMs, resync.isReading ? Infinity : askAtMs);
  }

  /** A restore is not propagation, so only a node that is in sync counts. */
  private samplePropagation(hasSent: boolean, hasMore: boolean): void {
    const sinceMs = Math.min(this.owedSinceMs, this.host.arrivedMs);
    const isTimed = sinceMs < Infinity && this.isInSync;
    if (isTimed && hasSent) this.host.onPropagated?.(sinceMs);
    this.owedSinceMs = isTimed && hasMore ? sinceMs : Infinity;
  }

  private ask(): void {
    this.resync.learning.on("asked");
    for (const { inbox } of this.peerTables.all) inbox.lessonRequested();
    this.output.requestResync();
  }

  /** After "partial", a node that reloads within 5 s loses its tables. So that is for a mesh alone. */
  private endLesson(): void {
    this.teachingSinceMs = undefined;
    this.taught = this.outbox.sent;
    this.output.endLesson(this.host.options.relay ? "finished" : "partial");
  }

  /** Gives the tables, and the restore, turns. Returns whether any may have more to send. */
  private send(busy: readonly Table[], budget: number, nowMs: number): boolean {
    if (this.resync.isTeaching && this.sendClears(busy, budget, nowMs)) return true;
    if (this.resync.twin.holdsOutput(nowMs)) return false;
    const sendsSumsOnly = this.resync.mayHoldChanges(nowMs);
    // What follows for the same key is newer.
    if (!sendsSumsOnly && this.endings.send(2 * TURN_ROWS, nowMs)) return true;
    const owed: PeerTable[] = [];
    for (const table of busy)
      if (!sendsSumsOnly || table.kind === "summed") owed.push(...this.peerTables.of(table));
    const turns = owed.length + 1;
    let idleTurns = 0;
    for (let left = budget; idleTurns < turns && left > 0 && !this.output.isFull;) {
      this.turn = (this.turn + 1) % turns;
      const peerTable = owed.at(this.turn);
      const count = peerTable
        ? peerTable.binding.sendChanges(TURN_ROWS, nowMs)
        : this.sendRestore(nowMs);
      idleTurns = count < TURN_ROWS ? idleTurns + 1 : 0;
      left -= count;
    }
    if (sendsSumsOnly) return idleTurns < turns;
    this.markAcked(owed, nowMs);
    if (idleTurns >= turns) this.markSent(nowMs);
    return idleTurns < turns;
  }

  /** Clears go first, since what follows for the same key is newer. Returns whether more may wait. */
  private sendClears(busy: readonly Table[], budget: number, nowMs: number): boolean {
    for (let left = budget; left > 0 && !this.output.isFull; left -= TURN_ROWS) {
      if (this.clearFeeds.send(busy, TURN_ROWS, nowMs) < TURN_ROWS) return false;
    }
    return true;
  }

  /** Small tables share a turn, since the next one comes only after every table's own. */
  private sendRestore(nowMs: number): number {
    const { peerTables } = this;
    let peerTable = this.restoreHolds > 0 ? undefined : peerTables.nextToRestore;
    if (!peerTable || !this.resync.mayRestore || this.resync.mayHoldChanges(nowMs)) return 0;
    for (let left = TURN_ROWS; peerTable && left > 0; peerTable = peerTables.nextToRestore) {
      // A restore would pass over the rows that have yet to be moved in.
      if (peerTable.table && this.host.catalog.moves.has(peerTable.table)) return 0;
      const { sent } = this.outbox;
      if (peerTable.binding.restore(left, nowMs)) break;
      peerTable.restore = "sent";
      left -= 1 + this.outbox.sent - sent;
    }
    if (!peerTables.nextToRestore) this.awaitRestore();
    return TURN_ROWS;
  }

  private awaitRestore(): void {
    const sent = this.peerTables.all.filter(({ restore }) => restore === "sent");
    this.outbox.whenAcknowledged(() => {
      for (const peerTable of sent) {
        peerTable.restore = "settled";
        peerTable.binding.settle();
      }
      if (this.peerTables.areSettled) this.node.positions.isOwedRestore = false;
    });
  }

  /** For when nothing is left to send. It is not repeated while nothing happens, since it is stored. */
  private markSent(nowMs: number): void {
    const { positions } = this.node;
    const { sent } = this.outbox;
    if (sent !== this.last.sent) Object.assign(this.last, { sent, atMs: nowMs });
    if (this.isMarking || positions.sentMs > this.last.atMs || !this.isInSync) return;
    this.isMarking = true;
    positions.sendingMs = nowMs;
    this.outbox.whenAcknowledged(() => {
      this.isMarking = false;
      positions.sentMs = positions.sendingMs;
    });
  }

  /** Arranges to note how far the node has got with the changes. */
  private markAcked(owed: readonly PeerTable[], nowMs: number): void {
    const { stamp } = this.context.fleet;
    const { positions } = this.node;
    if (stamp === this.markedStamp || !this.resync.isTeaching || this.peerTables.nextToRestore)
      return;
    if (!owed.every(({ binding }) => binding.isCaughtUp)) return;
    this.markedStamp = stamp;
    this.outbox.whenAcknowledged(() => {
      positions.acked = stamp;
      positions.ackedMs = nowMs;
    }, "tags");
  }
}
