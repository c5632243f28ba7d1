/**
 * The messages that some sidecar has yet to confirm. Redis holds them for a slow one, so they bound
 * what may be sent. They are also what is sent again to one that was cut off while it joined.
 */

/** For all senders together: half of what Redis lets a subscriber fall behind by, by default. */
const WINDOW_BYTES = 4 << 20;
/** The earlier release confirms by the count of messages. */
const WINDOW_MESSAGES = 128;
const MAX_KEPT_BYTES = 8 << 20;
const MAX_KEPT_MESSAGES = 4096;

interface Kept {
  readonly bytes: Buffer;
  /** Of all messages before it. */
  readonly offsetBytes: number;
}

/** One sender's share of the window, where there are so many others. */
function windowBytes(others: number): number {
  return WINDOW_BYTES / Math.max(1, others);
}

/** Whether a receiver should confirm now, so that the sender need not stop. */
export function isReportDue(messages: number, sizeBytes: number, others: number): boolean {
  return messages >= WINDOW_MESSAGES / 4 || sizeBytes >= windowBytes(others) / 2;
}

export class Sent {
  /** Of the last message. */
  sequence = 0;
  private readonly kept: Kept[] = [];
  private totalBytes = 0;

  /** The sequence of the first message that can be sent again. */
  get keptFrom(): number {
    return this.sequence + 1 - this.kept.length;
  }

  add(bytes: Buffer): void {
    const { kept } = this;
    kept.push({ bytes, offsetBytes: this.totalBytes });
    this.sequence++;
    this.totalBytes += bytes.length;
    while (kept.length > MAX_KEPT_MESSAGES || this.bytesAfter(0) > MAX_KEPT_BYTES) kept.shift();
  }

  /** Every sidecar has the messages up to that one. */
  confirm(sequence: number): void {
    this.kept.splice(0, Math.max(0, sequence + 1 - this.keptFrom));
  }

  /** Whether a sidecar that has got to that message has room for more. */
  hasRoom(sequence: number, others: number): boolean {
    const isNear = this.sequence - sequence < WINDOW_MESSAGES;
    return isNear && this.bytesAfter(sequence) < windowBytes(others);
  }

  /** None, unless all are still kept. */
  after(sequence: number): Buffer[] {
    const from = sequence + 1 - this.keptFrom;
    return from < 0 ? [] : this.kept.slice(from).map(({ bytes }) => bytes);
  }

  private bytesAfter(sequence: number): number {
    const next = this.kept.at(Math.max(0, sequence + 1 - this.keptFrom));
    return next ? this.totalBytes - next.offsetBytes : 0;
  }
}
