/**
 * Keeps an engine in step with those of other sidecars, over a channel that gives every message to
 * everyone, in order, or loses it. It does no I/O, and time is an argument.
 *
 * Each sidecar publishes its own site's changes, and twice a second a status. Messages are numbered:
 * whoever sees a gap, or a new sidecar, asks in its status for everything to be published again.
 */
import { RecordError } from "../records/bytes.js";
import type { OtherSite } from "../records/site.js";
import type { Engine, TableHandle } from "../sync/index.js";
import type { Notify } from "../notice.js";
import { Merger, type MergerHost } from "../records/merger.js";
import {
  decodeMessage,
  encodeMessage,
  type Body,
  type Numbered,
  type Progress,
  type Sender,
  type Status,
} from "./message.js";
import { Publisher } from "../records/publisher.js";
import { Answers } from "./answers.js";
import { Remote } from "./remote.js";
import { Requests } from "./requests.js";
import { isReportDue, Sent } from "./sent.js";
import { RemoteNodes } from "../records/remote-nodes.js";

/** Every sidecar speaks at least this often. */
export const STATUS_INTERVAL_MS = 500;
/** A sidecar that is silent this long while the channel works is gone. */
const GONE_MS = 10_000;
const NEWCOMER_MS = 1000;

/**
 * Each has a share of the window and can pass it by a batch, so with more, the 8 MB that Redis allows
 * a subscriber are in reach. Their statuses alone then take 16 MB/s of Redis.
 */
const MAX_SIDECARS = 64;

const ROWS_PER_SLICE = 4096;
/** Between two looks at the window. */
const ROWS_PER_STEP = 1024;
const BYTES_PER_SLICE = 96 * 1024;
const MAX_WAITING_BYTES = 64 << 20;
/** Past this many keys to resend after a sidecar's clears, all rows are. */
const MAX_RESENT_KEYS = 10_000;

export interface Channel {
  /** Whether messages get through, as far as is known. */
  readonly isUp: boolean;
  /** While true, records wait. */
  readonly isFull: boolean;
  send(message: Buffer): void;
}

export interface Identity extends Sender {
  /** Our peer name, which other sidecars may share. */
  readonly name: string;
  /** When this data folder first took part, by the shared clock. */
  joinedAt: number;
  /** The engine's clock plus this is the shared clock. It rises to that of whoever is furthest ahead. */
  offsetMs: number;
}

export class Exchange implements MergerHost {
  readonly remotes = new Map<string, Remote>();
  readonly counters = {
    messagesIn: 0,
    messagesOut: 0,
    bytesIn: 0,
    bytesOut: 0,
    malformed: 0,
    gaps: 0,
  };
  /** Called for a message with our ID from another run: a copy of our data folder is in use. */
  onTwin: (() => void) | undefined;
  private readonly publisher: Publisher;
  private readonly merger: Merger;
  private readonly remoteNodes: RemoteNodes;
  private readonly waiting: { from: Remote; message: Numbered; sizeBytes: number }[] = [];
  private waitingBytes = 0;
  private readonly resends = new Map<OtherSite, [TableHandle, Uint8Array | undefined][]>();
  private readonly sent = new Sent();
  private readonly answers: Answers;
  private readonly requests: Requests;
  /** This is the data folder's first run, and no other sidecar's clock has been heard yet. */
  private isNewcomer: boolean;
  private statusDueMs = -Infinity;
  private announced = "";
  private downAtMs = 0;

  /** `now` is the engine's clock. */
  constructor(
    private readonly engine: Engine,
    private readonly identity: Identity,
    private readonly channel: Channel,
    now: () => number,
    private readonly notify: Notify,
  ) {
    this.publisher = new Publisher(engine);
    this.answers = new Answers(this.publisher, this.remotes, identity);
    this.requests = new Requests(this.remotes, identity);
    this.merger = new Merger(engine, this, this.publisher.hearsay);
    this.remoteNodes = new RemoteNodes(engine, identity);
    this.downAtMs = now();
    this.isNewcomer = now() + identity.offsetMs - identity.joinedAt < NEWCOMER_MS;
  }

  get joinedAt(): number {
    return this.identity.joinedAt;
  }

  get hasRecords(): boolean {
    return this.waiting.length > 0;
  }

  /** Takes a message from the channel. It is applied by `work`. */
  receive(bytes: Buffer, nowMs: number): void {
    const message = this.attempt(() => decodeMessage(bytes));
    if (message?.id === this.identity.id && message.run !== this.identity.run) this.onTwin?.();
    if (!message || message.id === this.identity.id) return;
    this.counters.messagesIn++;
    this.counters.bytesIn += bytes.length;
    let from = this.remotes.get(message.id);
    if (message.kind === "receipt") {
      const { id, run, sequence } = message.receipt;
      const isOurs = id === this.identity.id && run === this.identity.run;
      if (isOurs && from?.header.run === message.run) from.receiptSequence = sequence;
      return;
    }
    if (from?.header.run !== message.run) {
      if (!from && this.remotes.size + 1 >= MAX_SIDECARS) {
        const text = "another sidecar is ignored: the limit on sidecars is reached";
        this.engine.notify({
          level: "error",
          code: "TOO_MANY_SIDECARS",
          message: text,
          fields: { limit: MAX_SIDECARS },
        });
        return;
      }
      if (from) this.drop(from);
      this.remotes.set(message.id, (from = new Remote(message, nowMs)));
      this.statusDueMs = nowMs;
      this.requests.ask(from, nowMs);
    }
    from.heard(message, nowMs);
    const riseMs = Math.max(0, message.sharedMs - nowMs - this.identity.offsetMs);
    this.identity.offsetMs += riseMs;
    // Or a clock that is behind would have it repeat the clears of the last seconds.
    if (this.isNewcomer) this.identity.joinedAt += riseMs;
    this.isNewcomer = false;
    // What is dropped here shows as a gap.
    if (this.waitingBytes > MAX_WAITING_BYTES) return;
    this.waiting.push({ from, message, sizeBytes: bytes.length });
    this.waitingBytes += bytes.length;
  }

  /** Has the other sidecars forget a node that an operator had this one forget. */
  forgot(name: string, nowMs: number): void {
    this.remoteNodes.forgot(name, nowMs + this.identity.offsetMs);
    this.statusDueMs = nowMs;
  }

  forgottenAt(name: string): number {
    return this.remoteNodes.forgottenAt(name);
  }

  isAtSeveral(name: string, nowMs: number): boolean {
    let count = 0;
    for (const remote of this.remotes.values()) {
      // The node may have left one that has been silent.
      if (remote.isHeard(nowMs) && remote.nodeNames.has(name)) count++;
    }
    return count > 1;
  }

  resendAfterClear(from: OtherSite, table: TableHandle, key: Uint8Array | undefined): void {
    const keys = this.resends.getOrInsertComputed(from, () => []);
    if (keys.length <= MAX_RESENT_KEYS)
      keys.push([table, keys.length < MAX_RESENT_KEYS ? key : undefined]);
  }

  /** Does one slice, before the engine's own. Returns when to call again at the latest. */
  work(nowMs: number): number {
    const hasInput = this.applyWaiting(nowMs);
    if (!this.channel.isUp) {
      this.downAtMs = nowMs;
      this.remoteNodes.noteComplete([], false);
      return hasInput ? nowMs : nowMs + STATUS_INTERVAL_MS;
    }
    // The others must know whose a node is before they get its parts.
    if (nowMs >= this.statusDueMs || this.announced !== this.summary()) this.sendStatus(nowMs);
    const hasOutput = this.mayPublish(nowMs) && !this.publish(nowMs);
    return hasInput || hasOutput ? nowMs : this.statusDueMs;
  }

  /** Returns whether more is waiting. */
  applyWaiting(nowMs: number): boolean {
    for (let left = BYTES_PER_SLICE; left > 0 && !this.publisher.isEmptying;) {
      const next = this.waiting.shift();
      if (!next) break;
      left -= next.sizeBytes;
      this.waitingBytes -= next.sizeBytes;
      if (this.remotes.get(next.message.id) === next.from)
        this.apply(next.message, next.from, next.sizeBytes, nowMs);
    }
    return this.waiting.length > 0;
  }

  private apply(message: Numbered, from: Remote, sizeBytes: number, nowMs: number): void {
    if (message.sequence <= from.sequence) return;
    if (message.sequence > from.sequence + 1) {
      if (this.asksForResend(message, from, nowMs)) return;
      this.counters.gaps++;
      from.hasGap = true;
      this.statusDueMs = Math.min(this.statusDueMs, from.requestedMs + STATUS_INTERVAL_MS);
    }
    from.awaitsResend = false;
    from.sequence = message.sequence;
    from.lagMs = Math.max(0, nowMs - message.sentMs - from.skewMs);
    if (message.kind === "status") {
      this.applyStatus(message.status, from, nowMs);
    } else if (from.status) {
      this.attempt(() => this.merger.apply(message.batch, message.sentMs, from, nowMs));
      this.remoteNodes.noteNewNodes(nowMs);
      this.confirm(from, sizeBytes, nowMs);
    }
  }

  /** A status would do, but it lists every sidecar: among 64, statuses would outweigh the records. */
  private confirm(from: Remote, sizeBytes: number, nowMs: number): void {
    const { unreported, header, sequence } = from;
    unreported.sizeBytes += sizeBytes;
    if (!isReportDue(++unreported.messages, unreported.sizeBytes, this.remotes.size)) return;
    if (this.remotes.values().some((its) => its.isOlder || !its.status)) {
      this.statusDueMs = nowMs;
      return;
    }
    unreported.messages = unreported.sizeBytes = 0;
    const receipt = { id: header.id, run: header.run, sequence };
    this.transmit(this.encode({ kind: "receipt", receipt }, nowMs));
  }

  /** A gap in an answer is filled, so that a join does not start over. Returns whether it will be. */
  private asksForResend(message: Numbered, from: Remote, nowMs: number): boolean {
    if (from.hasGap || from.isOlder || !from.isAnswering) return false;
    let isDue = !from.awaitsResend;
    if (message.kind === "status") {
      const { keptFrom = Infinity } = message.status;
      if (keptFrom > from.sequence + 1) return false;
      const progress = this.progressIn(message.status);
      // Each of us may be waiting for the other.
      if (progress) this.resend(progress, from);
      isDue ||= progress?.resent === from.resends;
    }
    from.awaitsResend = true;
    if (isDue) {
      from.resends = this.requests.nextNumber();
      this.statusDueMs = nowMs;
    }
    return true;
  }

  /** Whoever has the messages already drops them. */
  private resend({ resends = 0, sequence }: Progress, to: Remote): void {
    if (resends <= to.resent) return;
    to.resent = resends;
    for (const bytes of this.sent.after(sequence)) this.transmit(bytes);
  }

  private progressIn({ progress }: Status): Progress | undefined {
    const { id, run } = this.identity;
    return progress.find((its) => its.id === id && its.run === run);
  }

  /** The others may have left it to answer for them. */
  private drop(remote: Remote): void {
    this.remotes.delete(remote.header.id);
    this.resends.delete(remote);
    if (remote.isComplete) return;
    for (const other of this.remotes.values()) other.hasGap ||= other.header.id > remote.header.id;
  }

  private applyStatus(status: Status, from: Remote, nowMs: number): void {
    const { remoteNodes } = this;
    const isFirst = !from.status;
    if (isFirst) this.tell("SIDECAR_JOINED", "another sidecar is heard", from, status.name);
    from.status = status;
    from.nodeNames = new Set(status.nodes.map(({ name }) => name));
    remoteNodes.update(this.remotes.values(), nowMs);
    remoteNodes.takeNodes(status.nodes, from.settle(remoteNodes.stamp, nowMs), nowMs - from.lagMs);
    remoteNodes.takeForgotten(status.forgotten, nowMs);
    remoteNodes.noteOlderSite(this.remotes.values().some((its) => its.isOlder));

    const progress = this.progressIn(status);
    if (progress) this.resend(progress, from);
    if (progress && progress.requests !== from.progress?.requests) {
      this.answers.requested(from, nowMs);
      this.statusDueMs = nowMs;
    }
    from.progress = progress;
    if (this.requests.heard(from, isFirst)) this.statusDueMs = nowMs;
    // After a gap its clears come again, and only those that follow our request can be confirmed.
    if (from.hasGap || progress?.answered !== from.requests) return;
    if (status.clearsStamp !== from.appliedStamp) this.statusDueMs = nowMs;
    from.appliedStamp = status.clearsStamp;
    for (const [table, key] of this.resends.get(from) ?? []) {
      if (key) this.publisher.republishKey(table, key);
      else this.publisher.republish("all");
    }
    this.resends.delete(from);
  }

  private mayPublish(nowMs: number): boolean {
    if (this.remotes.size === 0 || this.channel.isFull) return false;
    for (const remote of this.remotes.values()) {
      if (!remote.progress || !remote.isHeard(nowMs)) continue;
      const sequence = Math.max(remote.progress.sequence, remote.receiptSequence);
      if (!this.sent.hasRoom(sequence, this.remotes.size)) return false;
    }
    return true;
  }

  /** Returns whether that was all. */
  private publish(nowMs: number): boolean {
    const { publisher } = this;
    const hasAllClears = publisher.writeClears(ROWS_PER_SLICE, nowMs);
    for (const batch of publisher.take()) this.send({ kind: "records", batch }, nowMs);
    if (!hasAllClears) return false;
    for (const remote of this.remotes.values()) remote.answered = remote.progress?.requests ?? 0;
    if (this.announced !== this.summary()) this.sendStatus(nowMs);
    if (publisher.isEmptying) return false;
    const mayAnswer = this.answers.advance(nowMs);
    for (let left = ROWS_PER_SLICE; left > 0 && this.mayPublish(nowMs); left -= ROWS_PER_STEP) {
      const hasAllRows = publisher.writeRows(ROWS_PER_STEP, mayAnswer, nowMs);
      for (const batch of publisher.take()) this.send({ kind: "records", batch }, nowMs);
      if (hasAllRows) return true;
    }
    return false;
  }

  /** Changes whenever the status has news that cannot wait. */
  private summary(): string {
    let answered = 0;
    for (const remote of this.remotes.values()) answered += remote.answered;
    return `${this.engine.linkChanges} ${this.publisher.clearsStamp} ${answered}`;
  }

  private sendStatus(nowMs: number): void {
    const { publisher, remotes } = this;
    for (const remote of remotes.values()) {
      remote.unreported.messages = remote.unreported.sizeBytes = 0;
      if (nowMs - Math.max(remote.heardMs, this.downAtMs) < GONE_MS) continue;
      this.drop(remote);
      this.tell(
        "SIDECAR_GONE",
        "another sidecar has gone silent",
        remote,
        remote.status?.name ?? "",
      );
    }
    this.requests.advance(nowMs);
    this.remoteNodes.update(remotes.values(), nowMs);
    const complete = [...remotes.values()].filter((its) => its.isComplete && its.isHeard(nowMs));
    this.remoteNodes.noteComplete(complete, complete.length === remotes.size);
    if (remotes.size === 0) publisher.skipChanges();
    const confirmed = [...remotes.values()].map(({ progress }) => progress?.sequence ?? Infinity);
    this.sent.confirm(Math.min(this.sent.sequence, ...confirmed));
    const status = {
      name: this.identity.name,
      isRepublishing: this.answers.isOpen,
      keptFrom: this.sent.keptFrom,
      roundFrom: this.requests.roundFrom,
      clearsStamp: publisher.clearsStamp,
      nodes: this.remoteNodes.ownNodes(nowMs),
      progress: [...remotes.values()].map((its) => its.report),
      forgotten: this.remoteNodes.recentlyForgotten(nowMs + this.identity.offsetMs),
    };
    this.send({ kind: "status", status }, nowMs);
    this.announced = this.summary();
    this.statusDueMs = nowMs + STATUS_INTERVAL_MS;
  }

  private send(body: Body, nowMs: number): void {
    const bytes = this.encode(body, nowMs);
    this.sent.add(bytes);
    this.transmit(bytes);
  }

  private encode(body: Body, nowMs: number): Buffer {
    const { id, run, offsetMs } = this.identity;
    const header = {
      id,
      run,
      sequence: this.sent.sequence + 1,
      sentMs: nowMs,
      sharedMs: nowMs + offsetMs,
    };
    return encodeMessage(header, body);
  }

  private transmit(bytes: Buffer): void {
    this.counters.messagesOut++;
    this.counters.bytesOut += bytes.length;
    this.channel.send(bytes);
  }

  private attempt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof RecordError)) throw error;
      this.counters.malformed++;
      const message = "a malformed message from Redis is skipped";
      this.engine.notify({
        level: "warn",
        code: "MALFORMED_RECORD",
        message,
        fields: { reason: error.message },
      });
      return undefined;
    }
  }

  private tell(code: string, message: string, { header }: Remote, name: string): void {
    const level = code === "SIDECAR_GONE" ? "warn" : "info";
    this.notify({ level, code, message, fields: { sidecar: name, id: header.id } });
  }
}
