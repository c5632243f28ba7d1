/** Runs one function at most once per turn of the event loop: when woken, and when it asks to be. */

export class Turns {
  #immediate: NodeJS.Immediate | undefined;
  #timer: NodeJS.Timeout | undefined;
  #timerDueMs = Infinity;
  #isStopped = false;

  /** `run` returns when it must run again at the latest. `now` is in whole, monotonic milliseconds. */
  constructor(
    private readonly run: () => number,
    readonly now: () => number,
  ) {}

  wake(): void {
    if (!this.#isStopped) this.#immediate ??= setImmediate(this.#turn);
  }

  stop(): void {
    this.#isStopped = true;
    clearImmediate(this.#immediate);
    clearTimeout(this.#timer);
  }

  readonly #turn = (): void => {
    this.#immediate = undefined;
    const dueMs = this.run();
    const delayMs = dueMs - this.now();
    if (delayMs <= 0) {
      this.wake();
    } else if (dueMs < this.#timerDueMs) {
      // A timer that is early costs one idle turn, which is cheaper than a new timer in every turn.
      clearTimeout(this.#timer);
      this.#timerDueMs = dueMs;
      this.#timer = setTimeout(this.#onTimer, delayMs);
    }
  };

  // By way of `wake`, so that input which is already there is read before anyone is judged silent.
  readonly #onTimer = (): void => {
    this.#timerDueMs = Infinity;
    this.wake();
  };
}
