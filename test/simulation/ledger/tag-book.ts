/** The changes ordered for one tag of one key, and which of them may stand. */
import type { Request, Write } from "../observer.js";
import type { Row, Value } from "../stick-table.js";
import type { FakeNode, Sidecar } from "../world.js";
import type { Excuse } from "./excuses.js";
import { emptyValueOf, entryOf, valueIn, type Subject } from "./subject.js";
import type { Meeting, Source, Timeline } from "./timeline.js";

/** How far apart two readings of one clock may be, once they have travelled as lifetimes. */
const CLOCK_SLACK_MS = 50;

/** A report that showed a sidecar a value which it may not have known that node to hold. */
interface Hearing extends Source {
  readonly meeting: Meeting;
  readonly sentMs: number;
  /** The sidecar cannot have known the node to hold it. */
  readonly isNews: boolean;
  /** The entry's last touch. */
  touchedMs: number;
  /** The write that gave the node the value, unless the node made the change itself. */
  readonly relay?: Source;
}

interface Change {
  readonly value: Value;
  readonly atMs: number;
  readonly node?: FakeNode;
  /** Where an operator ordered it. */
  readonly sidecar?: Sidecar;
  /** How far the sidecars' clocks may have differed. */
  readonly skewMs: number;
  readonly hearings: Hearing[];
  /** Why it may count for nothing if no sidecar heard of it. */
  fate?: Excuse;
  /** The connections on which it was sent. */
  sentOn?: Meeting[];
  /** When the fleet was seen to agree on another change. */
  beatenMs?: number;
  hasStood?: boolean;
}

/** A value that went between a node and a sidecar, either way. */
interface Exchange extends Source {
  readonly meeting: Meeting;
  readonly value: Value;
  readonly isWrite: boolean;
  /** When the node sent it, or applied it. */
  readonly nodeMs: number;
}

export class TagBook {
  /** In the order in which they were made. */
  private readonly changes: Change[];
  /** The change whose value an entry holds. */
  private readonly held = new WeakMap<Row, Change | undefined>();
  private readonly relays = new WeakMap<Row, Source | undefined>();
  private readonly exchanges = new Map<FakeNode, Exchange[]>();
  private readonly losses: number[] = [];
  private readonly empty: Value;
  /** At the last check the two of a pair had different values. */
  isSplit = false;

  constructor(
    private readonly timeline: Timeline,
    readonly subject: Subject,
    readonly key: string,
    readonly cell: string,
  ) {
    this.empty = emptyValueOf(cell);
    this.changes = [
      { value: this.empty, atMs: -Infinity, skewMs: 0, hearings: [], hasStood: true },
    ];
  }

  served(node: FakeNode, { row, set, before }: Request, skewMs: number) {
    if (!(this.cell in set)) return;
    const value = set[this.cell];
    const change: Change = { value, atMs: this.timeline.nowMs, node, skewMs, hearings: [] };
    const isSame = value === valueIn(before, this.cell);
    change.fate = isSame ? "wrote-what-it-held" : "undone-before-sent";
    this.changes.push(change);
    if (isSame) return;
    this.held.set(row, change);
    this.relays.delete(row);
  }

  ordered(sidecar: Sidecar, value: Value, skewMs: number) {
    this.changes.push({ value, atMs: this.timeline.nowMs, sidecar, skewMs, hearings: [] });
  }

  written(node: FakeNode, { row, before, from }: Write) {
    const value = valueIn(row.values, this.cell);
    const meeting = typeof from === "string" ? this.timeline.current(node, from) : undefined;
    if (meeting) this.exchange(meeting, value, true);
    const inherited = typeof from === "string" ? undefined : this.held.get(from);
    const own = this.held.get(row);
    if (value === valueIn(before, this.cell)) return void this.held.set(row, own ?? inherited);
    if (own?.node === node && !meeting) own.fate = "overwritten-by-hand-over";
    else if (own?.node === node && meeting) {
      // A sidecar that overwrites what the node did while they were apart, unread, has no excuse.
      const hasCrossed = own.atMs >= meeting.fromMs || own.sentOn?.includes(meeting);
      own.fate = hasCrossed ? "crossed-by-a-write" : undefined;
    }
    const relay = meeting && { sidecar: meeting.sidecar, atMs: this.timeline.nowMs };
    this.relays.set(row, typeof from === "string" ? relay : this.relays.get(from));
    const isSource = (change: Change) =>
      change.value === value && change.fate !== "wrote-what-it-held";
    this.held.set(row, inherited?.value === value ? inherited : this.changes.findLast(isSource));
  }

  /** Returns what to do if the report arrives. */
  sent(meeting: Meeting, row: Row) {
    const { timeline, subject } = this;
    const [value, change] = [valueIn(row.values, this.cell), this.held.get(row)];
    const [sentMs, relay] = [timeline.nowMs, this.relays.get(row)];
    const touchedMs = subject.expireMs
      ? row.endMs - subject.expireMs
      : (row.touchedMs ?? -Infinity);
    const { isInheriting } = meeting.process;
    if (change?.node === meeting.node) (change.sentOn ??= []).push(meeting);
    return () => {
      const known = this.knownValues(meeting, value);
      this.exchange(meeting, value, false, sentMs);
      // The old process's lesson may yet replace it, and only then is the node's word taken.
      if (!change || isInheriting) return;
      const last = change.hearings.findLast((hearing) => hearing.meeting === meeting);
      // What a node sends on connecting has no date, so it is dated by the lesson that follows.
      if (last && sentMs <= last.sentMs + 2 * timeline.crossingMs) last.touchedMs = touchedMs;
      if (known.all.every((each) => each === value)) return;
      const isNews = !known.others.includes(value);
      const { sidecar } = meeting;
      change.hearings.push({
        sidecar,
        atMs: timeline.nowMs,
        meeting,
        sentMs,
        isNews,
        touchedMs,
        relay,
      });
    };
  }

  lostTables(node: FakeNode) {
    this.losses.push(this.timeline.nowMs);
    for (const change of this.changes)
      if (change.node === node && change.fate === "undone-before-sent") change.fate = "died-unsent";
  }

  /**
   * Without Redis, neither of a pair hears what the other writes. So a change that falls into the
   * resync of one, or crosses another, can leave the two with different values, until the key next changes.
   */
  get maySplitAPair() {
    const { timeline } = this;
    const isInResync = ({ atMs }: Change) =>
      timeline.meetings.some(
        (m) =>
          !m.sidecar.shard &&
          m.fromMs - timeline.crossingMs <= atMs &&
          atMs <= timeline.settledMs(m),
      );
    const open = this.changes.filter(({ beatenMs }) => beatenMs === undefined);
    const isEarlyCommand = ({ sidecar, atMs }: Change) =>
      sidecar?.shard === 0 &&
      !timeline.meetings.some((m) => m.sidecar === sidecar && m.fromMs <= atMs && atMs < m.toMs);
    const isCrossed = (change: Change, at: number) =>
      at > 0 &&
      change.value !== open[at - 1].value &&
      change.atMs - open[at - 1].atMs <= timeline.crossingMs;
    return (
      !timeline.hasRedis && [isInResync, isCrossed, isEarlyCommand].some((test) => open.some(test))
    );
  }

  get last() {
    return this.changes.findLast(({ beatenMs }) => beatenMs === undefined)!.value;
  }

  /** The excuses by which that value may stand, or nothing if it may not. */
  excusesFor(value: Value) {
    return this.winnerWith(value)?.excuses;
  }

  /** The fleet agrees on that value, so only a later change or a later report may replace it. */
  settle(value: Value) {
    const { change: winner } = this.winnerWith(value)!;
    for (const change of this.changes) change.beatenMs ??= this.timeline.nowMs;
    winner.beatenMs = undefined;
    winner.hasStood = true;
  }

  private winnerWith(value: Value) {
    for (const change of this.changes.toReversed()) {
      if (change.value !== value) continue;
      const later = this.changes.slice(this.changes.indexOf(change) + 1);
      const rivals = (change.beatenMs === undefined ? later : this.changes).filter(
        (rival) => rival.beatenMs === undefined && rival.value !== value,
      );
      const excuses = rivals.map((rival) => this.voids(rival) ?? this.reorders(change, rival));
      if (excuses.every((excuse) => excuse !== undefined)) return { change, excuses };
    }
    return undefined;
  }

  /** Why the change may count for nothing. */
  private voids(change: Change): Excuse | undefined {
    const { timeline } = this;
    if (!change.node || change.hasStood) return undefined;
    const heard = change.hearings.filter(
      (each) => each.isNews && timeline.isStored(each) && this.isDated(change, each),
    );
    if (heard.length === 0) return change.fate;
    if (change.value !== this.empty) return undefined;
    const isPlain = ({ meeting }: Hearing) =>
      (meeting.evidence === "kept" && timeline.wasRead(meeting)) ||
      change.atMs >= timeline.settledMs(meeting);
    if (!heard.some(isPlain)) return "lift-looks-like-restart";
    if (timeline.hasRedis) return undefined;
    const missed = (sidecar: Sidecar) => {
      const own = heard.filter((hearing) => hearing.sidecar === sidecar);
      return own.length > 0 ? !own.some(isPlain) : this.losses.some((atMs) => atMs >= change.atMs);
    };
    const isMissed = timeline.meetings.some(({ sidecar }) => !sidecar.shard && missed(sidecar));
    return isMissed ? "lift-missed-by-one-of-a-pair" : undefined;
  }

  /** Why the change may pass for later than its rival. */
  private reorders(change: Change, rival: Change): Excuse | undefined {
    const { timeline } = this;
    const { beatenMs = -Infinity } = change;
    const slackMs =
      timeline.crossingMs + CLOCK_SLACK_MS + Math.max(change.skewMs, rival.skewMs, timeline.skewMs);
    const isOpen = change.beatenMs === undefined;
    if (isOpen && change.atMs + slackMs >= rival.atMs) return "too-close-to-order";
    const sources = this.sourcesOf(change);
    // A sidecar that wrote the value after it knew better cannot plead what came of that.
    const isWrongful = ({ relay }: Hearing) =>
      relay && timeline.knownMs(relay.sidecar, this.sourcesOf(rival)) < relay.atMs;
    const hearings = change.hearings.filter(
      (each) => each.atMs > beatenMs && !isWrongful(each) && !this.isOverseen(each, sources),
    );
    const dateOf = (each: Hearing) => (this.isDated(change, each) ? each.touchedMs : each.atMs);
    if (hearings.some((hearing) => dateOf(hearing) + slackMs >= rival.atMs))
      return "dated-by-a-later-touch";
    if (this.subject.expireMs > 0 || change.atMs === -Infinity) return undefined;
    const isLate = ({ sidecar, atMs }: Hearing) =>
      atMs + slackMs >= rival.atMs && timeline.knownMs(sidecar, sources) >= atMs;
    const seenMs = rival.node
      ? timeline.reachedMs(rival.node, sources)
      : rival.sidecar && timeline.knownMs(rival.sidecar, sources);
    const wasUnseen = isOpen && (seenMs ?? -Infinity) > rival.atMs;
    return wasUnseen || hearings.some(isLate) ? "both-sides-without-expire" : undefined;
  }

  /** A change from before the connection has its date, and its verdict, only from the lesson. */
  private isDated({ atMs }: Change, { meeting }: Hearing) {
    return atMs >= meeting.fromMs || this.timeline.wasRead(meeting);
  }

  /** Without Redis: the other sidecar knew the change and had the node in hand, as its tables show. */
  private isOverseen({ meeting, sentMs }: Hearing, sources: readonly Source[]) {
    const { timeline } = this;
    const oversees = (other: Meeting) =>
      other.node === meeting.node &&
      other.sidecar !== meeting.sidecar &&
      timeline.settledMs(other) <= sentMs &&
      sentMs <= other.toMs &&
      timeline.knownMs(other.sidecar, sources) < meeting.fromMs;
    return !timeline.hasRedis && this.subject.expireMs > 0 && timeline.meetings.some(oversees);
  }

  private sourcesOf({ sidecar, atMs, hearings }: Change): Source[] {
    const stored = hearings.filter((hearing) => this.timeline.isStored(hearing));
    return sidecar ? [{ sidecar, atMs }] : stored;
  }

  /** They are kept in the node's order, so a write follows a report that it crossed. */
  private exchange(meeting: Meeting, value: Value, isWrite: boolean, nodeMs = this.timeline.nowMs) {
    const { node, sidecar } = meeting;
    const exchange = { sidecar, atMs: this.timeline.nowMs, meeting, value, isWrite, nodeMs };
    const all = entryOf(this.exchanges, node, () => []);
    all.splice(all.findLastIndex((each) => each.nodeMs <= nodeMs) + 1, 0, exchange);
  }

  /**
   * What the sidecar may take the node to hold: the last value that went between them, and earlier
   * ones while that may be unacknowledged or lost in a crash. `others` omits lost reports of `value`.
   */
  private knownValues({ node, sidecar }: Meeting, value: Value) {
    const { timeline } = this;
    const forgottenMs = timeline.meetings.findLast(
      (m) => m.node === node && m.sidecar === sidecar && m.followsForgetting,
    )?.fromMs;
    const known = { all: [] as (Value | undefined)[], others: [] as Value[] };
    for (const each of (this.exchanges.get(node) ?? []).toReversed()) {
      if (each.sidecar !== sidecar) continue;
      const isForgotten = each.atMs < (forgottenMs ?? -Infinity);
      const answeredMs = Math.min(timeline.nowMs, each.meeting.toMs) - each.atMs;
      const isStored = timeline.isStored(each);
      known.all.push(each.value, ...(isForgotten ? [undefined] : []));
      if (each.isWrite || isStored || each.value !== value) known.others.push(each.value);
      // A node that reports what was last written to it shows that the write has arrived.
      const isEcho = each.value === value && known.all.length === 1;
      if (isStored && (!each.isWrite || isEcho || answeredMs > timeline.crossingMs)) return known;
    }
    // It knows nothing of this node's entry, so any value may be news to it, but an empty one is not.
    return { all: [...known.all, undefined], others: [...known.others, this.empty] };
  }
}
