/** What this sidecar knows of one run of another. */
import type { Settled } from "../records/remote-nodes.js";
import type { OtherSite } from "../records/site.js";
import type { Header, Progress, Status } from "./message.js";

/** The least delay is taken over one to two of these, so that it follows the drift between clocks. */
const DELAY_WINDOW_MS = 30_000;

/** By then it has passed a change on, or no longer calls the node in sync. */
const SETTLE_MS = 1000;

/** One that has missed two statuses was cut off, and takes a while to ask for what it lacks. */
const SILENT_MS = 1200;
const CATCH_UP_MS = 3000;

/** One that is silent this long is not waited for. It sees a gap when it returns. */
const STALLED_MS = 2000;

export class Remote implements OtherSite {
  /** Its latest. Records mean nothing before the first, which says which nodes are its own. */
  status: Status | undefined;
  nodeNames: ReadonlySet<string> = new Set();
  heardMs: number;
  /** How much later than usual its last message was applied. */
  lagMs = 0;
  /** Of its last message that was applied. */
  sequence: number;
  /** Its messages with records since we last told it how far we are. */
  readonly unreported = { messages: 0, sizeBytes: 0 };
  /** The number of our last request for missed messages, and whether we wait for them. */
  resends = 0;
  awaitsResend = false;
  /** The last of its own such requests that we have dealt with. */
  resent = 0;
  /** We have missed a message, and have yet to ask for everything. */
  hasGap = false;
  /** The number of our last request that it publish everything. Having just met, we make one. */
  requests = 0;
  requestedMs = -Infinity;
  /** By ID, the sidecars that it knows, and whether we have had each one's answer. */
  listed = new Map<string, boolean>();
  /** How far we have applied its clears. */
  appliedStamp = 0;
  /** How far it has got with us. */
  progress: Progress | undefined;
  /** The last of our messages for which it has sent a receipt. */
  receiptSequence = 0;
  /** The last of its requests for which we have published our clears. */
  answered = 0;
  private settled: Settled = { stamp: 0, cleared: 0, atMs: -Infinity };
  /** One for each status of the last `SETTLE_MS`, and no more than ten. */
  private readonly settling: Settled[] = [];
  private returnedMs = -Infinity;
  private leastSkewMs = Infinity;
  private earlierLeastSkewMs = Infinity;
  private windowEndMs = -Infinity;

  constructor(
    readonly header: Header,
    nowMs: number,
  ) {
    this.sequence = header.sequence - 1;
    this.heardMs = nowMs;
  }

  /** Its clock plus this is ours. A message that was held up therefore lengthens no lifetime. */
  get skewMs(): number {
    return Math.min(this.leastSkewMs, this.earlierLeastSkewMs);
  }

  get clearedStamp(): number {
    return this.progress?.clearedStamp ?? 0;
  }

  get isOlder(): boolean {
    return this.status?.isOlder ?? false;
  }

  get isAnswering(): boolean {
    return this.status?.isRepublishing ?? false;
  }

  /** It has published everything since we last missed something. */
  get isComplete(): boolean {
    return !this.hasGap && this.progress?.answered === this.requests && !this.isAnswering;
  }

  /** How far we have got with it. */
  get report(): Progress {
    const { header, sequence, appliedStamp, requests, answered, resends, resent } = this;
    const { id, run } = header;
    return { id, run, sequence, clearedStamp: appliedStamp, requests, answered, resends, resent };
  }

  isHeard(nowMs: number): boolean {
    return nowMs - this.heardMs < STALLED_MS;
  }

  /** It may yet ask others, who would share the answer. */
  get isAsking(): boolean {
    return this.status?.roundFrom === 0;
  }

  /** Whether it asked that sidecar in its last round. The earlier release has no rounds. */
  hasAsked(id: string): boolean {
    const { progress = [], roundFrom = 0 } = this.status ?? {};
    return roundFrom > 0 && progress.some((its) => its.id === id && its.requests >= roundFrom);
  }

  isInStep(nowMs: number): boolean {
    return this.isComplete && nowMs >= this.returnedMs + CATCH_UP_MS;
  }

  /** Given our stamp at each of its statuses, returns one that it has had time to pass on. */
  settle(stamp: number, nowMs: number): Settled {
    const { settling } = this;
    while (settling.length > 0 && nowMs - settling[0].atMs >= SETTLE_MS) {
      const [oldest] = settling.splice(0, 1);
      if (this.isComplete && nowMs - oldest.atMs < 2 * SETTLE_MS) this.settled = oldest;
    }
    if (nowMs >= (settling.at(-1)?.atMs ?? -Infinity) + SETTLE_MS / 10)
      settling.push({ stamp, cleared: this.clearedStamp, atMs: nowMs });
    return this.settled;
  }

  /** Takes note of a message as it arrives. */
  heard({ sentMs }: Header, nowMs: number): void {
    if (nowMs >= this.windowEndMs) {
      this.earlierLeastSkewMs = this.leastSkewMs;
      this.leastSkewMs = Infinity;
      this.windowEndMs = nowMs + DELAY_WINDOW_MS;
    }
    this.leastSkewMs = Math.min(this.leastSkewMs, nowMs - sentMs);
    if (nowMs - this.heardMs > SILENT_MS) this.returnedMs = nowMs;
    this.heardMs = nowMs;
  }
}
