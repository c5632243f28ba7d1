/** Virtual time and seeded chance: all that makes one run differ from another. */

export class Clock {
  nowMs = 0;
  /** Latest first. Events of one moment run in the order in which they were added. */
  private readonly events: { atMs: number; run: () => void }[] = [];

  after(delayMs: number, run: () => void) {
    const atMs = this.nowMs + delayMs;
    this.events.splice(this.events.findLastIndex((e) => e.atMs > atMs) + 1, 0, { atMs, run });
  }

  advance(spanMs: number) {
    const endMs = this.nowMs + spanMs;
    for (let steps = 0; (this.events.at(-1)?.atMs ?? Infinity) <= endMs; steps++) {
      const { atMs, run } = this.events.pop()!;
      if (atMs > this.nowMs) steps = 0;
      if (steps > 100_000) throw new Error("time stands still: something is always due");
      this.nowMs = atMs;
      run();
    }
    this.nowMs = endMs;
  }
}

export class Dice {
  constructor(private state: number) {}

  /** A Weyl sequence through MurmurHash3's finalizer. */
  readonly fraction = () => {
    let bits = (this.state = (this.state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };

  /** Both ends included. */
  between(low: number, high: number) {
    return low + Math.floor(this.fraction() * (high - low + 1));
  }

  chance(probability: number) {
    return this.fraction() < probability;
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.between(0, choices.length - 1)];
  }
}
