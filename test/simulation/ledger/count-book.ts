/** The requests that one node served for one key, and how many of them its count must show. */
import type { Write } from "../observer.js";
import type { Row } from "../stick-table.js";
import type { FakeNode } from "../world.js";
import { tally, type Excuse } from "./excuses.js";
import type { Meeting, Source, Timeline } from "./timeline.js";

interface Served {
  readonly amount: number;
  readonly atMs: number;
  /** The first report that carried it on each connection. */
  readonly arrivals: Map<Meeting, Source>;
  /** When the entry that counted it went with its process. */
  diedMs?: number;
  excuse?: Excuse;
  /** The whole fleet was seen to have it. */
  readonly isSettled?: boolean;
}

export interface Bounds {
  least: number;
  most: number;
  /** How many requests each excuse covers. */
  readonly excused: Map<Excuse, number>;
}

const sumOf = (some: readonly Served[]) => some.reduce((sum, { amount }) => sum + amount, 0);

export class CountBook {
  private requests: Served[] = [];
  private counted = new WeakMap<Row, Served[]>();
  /** When the node lost its tables. */
  private losses: number[] = [];
  private settledMs = -Infinity;

  constructor(
    private readonly timeline: Timeline,
    private readonly node: FakeNode,
    /** The key's clears, shared by all nodes' books. */
    private readonly clears: readonly Source[],
    /** Whether that connection's sidecar is sent the key. */
    private readonly carries: (meeting: Meeting) => boolean,
  ) {}

  served(row: Row, amount: number) {
    const request = { amount, atMs: this.timeline.nowMs, arrivals: new Map() };
    this.requests.push(request);
    this.counted.set(row, [...(this.counted.get(row) ?? []), request]);
  }

  /** The count in the node's entry was replaced. */
  written({ row, from }: Write) {
    const { timeline } = this;
    const own = this.counted.get(row) ?? [];
    if (typeof from !== "string") {
      for (const request of own) request.excuse ??= "overwritten-by-hand-over";
      return void this.counted.set(row, this.counted.get(from) ?? []);
    }
    const meeting = timeline.current(this.node, from);
    for (const request of own) {
      const heardMs = request.arrivals.get(meeting)?.atMs ?? Infinity;
      if (request.atMs >= meeting.fromMs && heardMs >= timeline.nowMs - timeline.crossingMs)
        request.excuse ??= "crossed-by-a-write";
    }
  }

  /** Returns what to do if the report arrives. */
  sent(meeting: Meeting, row: Row) {
    const carried = this.counted.get(row) ?? [];
    return () => {
      const source = { sidecar: meeting.sidecar, atMs: this.timeline.nowMs };
      for (const { arrivals } of carried) if (!arrivals.has(meeting)) arrivals.set(meeting, source);
    };
  }

  lostTables() {
    this.losses.push(this.timeline.nowMs);
    for (const request of this.requests) request.diedMs ??= this.timeline.nowMs;
  }

  /** The node and the fleet were seen to have that count, unless it crossed the answer to a clear. */
  settle(amount: number, hasCrossed: boolean) {
    const atMs = (this.settledMs = this.timeline.nowMs);
    this.requests = [{ amount, atMs, arrivals: new Map(), isSettled: true }];
    if (hasCrossed) this.requests[0].excuse = "counted-before-the-clear-came";
    this.counted = new WeakMap();
    this.losses = [];
  }

  bounds(): Bounds {
    const { timeline } = this;
    const clears = this.clears.filter(({ atMs }) => atMs >= this.settledMs);
    const clearedMs = clears.at(-1)?.atMs ?? -Infinity;
    // A new sidecar whose clock is behind can take what it has seen for older than a clear.
    const recent = this.clears.filter(({ atMs }) => atMs >= this.settledMs - timeline.skewMs);
    const toldMs = Math.max(...recent.map((clear) => timeline.lastClearedMs(this.node, clear)));
    const excused = new Map<Excuse, number>();
    const firm: Served[] = [];
    let most = 0;
    for (const request of this.requests) {
      const marginMs = request.isSettled ? -1 : timeline.crossingMs;
      const isCleared = request.atMs < clearedMs - marginMs;
      if (isCleared && !clears.some((clear) => this.mayOutlive(clear))) continue;
      most += request.amount;
      if (isCleared) {
        tally(excused, "taken-by-a-site-unaware", request.amount);
        continue;
      }
      const excuse = request.atMs <= toldMs ? "counted-before-the-clear-came" : this.lost(request);
      if (excuse) tally(excused, excuse, request.amount);
      else firm.push(request);
    }
    let least = sumOf(firm);
    this.losses.forEach((lossMs, at) => {
      const [excuse, amount] = this.notAdded(firm, lossMs, this.losses.at(at + 1) ?? Infinity);
      if (amount > 0) tally(excused, excuse, amount);
      least -= amount;
    });
    return { least: Math.max(0, least), most, excused };
  }

  private get meetings() {
    return this.timeline.meetings.filter((m) => m.node === this.node && this.carries(m));
  }

  /** Whether a site that lacked the clear took the old count in, or restored it to a node that went on counting. */
  private mayOutlive(clear: Source) {
    const { timeline } = this;
    const isRestoredUnaware = (lossMs: number) =>
      this.requests.some(({ atMs }) => atMs >= lossMs) &&
      this.meetings.some(
        (m) => m.fromMs >= lossMs && timeline.knownMs(m.sidecar, [clear]) > m.fromMs,
      );
    const losses = this.losses.filter((lossMs) => lossMs >= clear.atMs);
    return (
      timeline.escaped(this.node, clear) || (timeline.hasRedis && losses.some(isRestoredUnaware))
    );
  }

  private sourcesOf({ arrivals }: Served) {
    const { timeline } = this;
    // Until a node's resync is over, it is open whether a count adds to the stored one.
    const taken = [...arrivals].filter(([meeting]) => timeline.settledMs(meeting) <= meeting.toMs);
    return taken.map(([, source]) => source).filter((source) => timeline.isStored(source));
  }

  private lost(request: Served): Excuse | undefined {
    const { excuse, diedMs, isSettled, atMs } = request;
    if (excuse) return excuse;
    if (diedMs !== undefined && !isSettled && this.sourcesOf(request).length === 0)
      return "died-unsent";
    const comeback = this.meetings.findLast((m) => m.followsForgetting && m.fromMs >= atMs);
    const isGone = diedMs !== undefined || this.clears.length > 0;
    return comeback && isGone ? "left-with-a-forgotten-node" : undefined;
  }

  /** How much is lost if, after that loss of the tables, the larger count stands and not the sum. */
  private notAdded(firm: readonly Served[], lossMs: number, nextMs: number): [Excuse, number] {
    const { timeline } = this;
    const before = firm.filter(({ diedMs = Infinity }) => diedMs <= lossMs);
    const after = firm.filter((request) => !before.includes(request));
    const all = this.meetings.filter(({ toMs }) => toMs > lossMs);
    const lasting = all.find((meeting) => timeline.settledMs(meeting) <= meeting.toMs);
    const firstLasting = lasting ? all.indexOf(lasting) : all.length;
    const restorers = all.slice(0, firstLasting + 1);
    const isUnknown = (request: Served) =>
      !request.isSettled &&
      restorers.some((m) => timeline.knownMs(m.sidecar, this.sourcesOf(request)) > m.fromMs);
    const isStranger = ({ sidecar, fromMs }: Meeting) =>
      !timeline.meetings.some((m) => m.sidecar === sidecar && m.fromMs <= this.settledMs) &&
      timeline.knownMs(sidecar, this.settledAt()) > fromMs;
    const unknown = before.filter((r) => (r.isSettled ? restorers.some(isStranger) : isUnknown(r)));
    const behind = Math.min(sumOf(unknown), sumOf(after));
    // A sidecar that has begun a restore and not seen its end cannot rule out that it has added already.
    const last = this.meetings.findLast(({ toMs }) => toMs <= lossMs);
    const wasHalfRestored = last && timeline.settledMs(last) + timeline.storingMs > last.toMs;
    // With Redis, each of a node's two sidecars sees that the other has it, and may leave the adding to it.
    const isShared =
      timeline.hasRedis &&
      all.some((m) =>
        restorers.some((r) => m.sidecar !== r.sidecar && m.fromMs <= timeline.settledMs(r)),
      );
    const isProven =
      !wasHalfRestored && !isShared && restorers.every(({ evidence }) => evidence === "lost");
    const restoredMs = lasting ? timeline.settledMs(lasting) : nextMs;
    const early = after.filter(({ atMs }) => atMs <= restoredMs);
    const unproven = isProven ? 0 : Math.min(sumOf(before), sumOf(early));
    return behind > unproven
      ? ["restored-by-one-behind", behind]
      : ["restart-without-evidence", unproven];
  }

  /** The sidecars that had the settled count. */
  private settledAt(): Source[] {
    return this.meetings
      .filter(({ fromMs, toMs }) => fromMs <= this.settledMs && this.settledMs <= toMs)
      .map(({ sidecar }) => ({ sidecar, atMs: this.settledMs }));
  }
}
