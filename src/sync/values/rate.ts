/**
 * HAProxy's rate counter: a count for the current period and one for the period before, which
 * fades out as the current one goes by.
 */

const MAX_U32 = 0xffff_ffff;

/** A thread whose clock lags sends a slightly negative age, which wraps to just under 2^32. */
const MAX_CLOCK_LAG_MS = 60_000;

export function ageFromWire(ageMs: number): number {
  return ageMs > MAX_U32 - MAX_CLOCK_LAG_MS ? 0 : ageMs;
}

/** A reused holder of one rate, brought to the present. */
export class Rate {
  /** Always within the period: HAProxy misreads some ages outside it. */
  ageMs = 0;
  curr = 0;
  prev = 0;

  /** Takes a rate of any age, and rolls it over as often as its owner would have. */
  set(ageMs: number, curr: number, prev: number, periodMs: number): this {
    if (ageMs <= periodMs) {
      this.ageMs = Math.max(0, ageMs);
      this.curr = curr;
      this.prev = prev;
    } else {
      const isOver = ageMs > 2 * periodMs;
      this.ageMs = isOver ? 0 : ageMs - periodMs;
      this.curr = 0;
      this.prev = isOver ? 0 : curr;
    }
    return this;
  }

  /** Events per period, before rounding. */
  level(periodMs: number): number {
    return this.curr + (this.prev * (periodMs - this.ageMs)) / periodMs;
  }

  /** By more than a link's delay explains, which has the same rate read a little differently. */
  isAbove(level: number, periodMs: number): boolean {
    return level < this.level(periodMs) - Math.max(0.5, 0.02 * (this.curr + this.prev));
  }

  /** What HAProxy shows. It holds a lone event at 1, so that low rates do not flap. */
  reading(periodMs: number): number {
    return this.curr === 0 && this.prev === 1 ? 1 : Math.floor(this.level(periodMs));
  }
}

/**
 * How far a sum may drift before it is sent again: three quarters of the promised 2%, or of the one
 * event that rounding leaves over. The rest is for the time that sending takes.
 */
function driftTolerance(level: number): number {
  return 0.75 * Math.max(1, Math.floor(0.02 * level));
}

/**
 * Adds rates whose periods began at different moments. Starting the sum at the mean of their
 * starts, weighted by `prev`, makes it exact until the first of them rolls over.
 */
export class RateSum {
  private curr = 0;
  private prev = 0;
  private ageByCurr = 0;
  private ageByPrev = 0;
  private youngestMs = 0;
  private oldestMs = 0;
  /** By how many events per period the parts' slopes change as they roll over, in all. */
  private bend = 0;
  private level = 0;
  private largestLevel = 0;

  reset(): void {
    this.curr = this.prev = this.ageByCurr = this.ageByPrev = 0;
    this.bend = this.level = this.largestLevel = this.oldestMs = 0;
    this.youngestMs = Infinity;
  }

  add(part: Rate, periodMs: number): void {
    const { ageMs, curr, prev } = part;
    if (curr === 0 && prev === 0) return;
    this.curr += curr;
    this.prev += prev;
    this.ageByCurr += ageMs * curr;
    this.ageByPrev += ageMs * prev;
    this.youngestMs = Math.min(this.youngestMs, ageMs);
    this.oldestMs = Math.max(this.oldestMs, ageMs);
    this.bend += Math.abs(prev - curr) + curr;
    const level = part.level(periodMs);
    this.level += level;
    this.largestLevel = Math.max(this.largestLevel, level);
  }

  /** Saturates so that HAProxy's 32-bit reading, up to `curr + prev`, cannot wrap. */
  total(into: Rate): Rate {
    if (this.prev > 0) into.ageMs = Math.round(this.ageByPrev / this.prev);
    else into.ageMs = this.curr > 0 ? Math.round(this.ageByCurr / this.curr) : 0;
    into.curr = Math.min(this.curr, MAX_U32);
    into.prev = Math.min(this.prev, MAX_U32 - into.curr);
    return into;
  }

  /**
   * For how long the total keeps matching its parts. The error is 0 until the oldest part rolls
   * over, then grows by at most `bend` per period, for no longer than the starts lie apart.
   * With `lessOnePart` this also holds for a sum that leaves any one part out.
   */
  holdsForMs(periodMs: number, lessOnePart: boolean): number {
    if (this.oldestMs <= this.youngestMs) return Infinity;
    const level = lessOnePart ? this.level - this.largestLevel : this.level;
    const graceMs = (driftTolerance(level) * periodMs) / this.bend;
    if (this.oldestMs - this.youngestMs <= graceMs) return Infinity;
    return periodMs - this.oldestMs + Math.max(1, Math.floor(graceMs));
  }
}
