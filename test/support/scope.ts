// Owns everything that one scenario starts: undoes it in reverse order, and has its logs at hand
// when a condition does not come true. Free of vitest, so that the demo and benchmarks can use it.
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect, isDeepStrictEqual } from "node:util";

const DEFAULT_TIMEOUT_MS = 20_000;
const POLL_INTERVAL_MS = 50;
const LOG_TAIL_LINES = 40;

type Probe<T> = () => T | Promise<T>;
/** A value to equal deeply, or a predicate. */
type Expected<T> = T | ((value: T) => boolean);

export class ConditionError extends Error {
  override name = "ConditionError";
}

/** Thrown by a probe when waiting longer is pointless, as for a process that has exited. */
export class GiveUp extends Error {}

function matches<T>(value: T, expected: Expected<T>): boolean {
  return typeof expected === "function"
    ? (expected as (value: T) => boolean)(value)
    : isDeepStrictEqual(value, expected);
}

function show(value: unknown): string {
  if (value instanceof Error) return `error: ${value.message}`;
  return typeof value === "function" ? String(value) : inspect(value, { depth: 6 });
}

export class Scope {
  readonly #cleanups: (() => unknown)[] = [];
  readonly #logs: { name: string; read: () => string }[] = [];
  #closing?: Promise<void>;

  /** Registers a clean-up. After `close` it runs at once and throws, to end a late start. */
  defer(cleanup: () => unknown): void {
    if (this.#closing) {
      void cleanup();
      throw new Error("the scenario has ended");
    }
    this.#cleanups.push(cleanup);
  }

  async tempDir(): Promise<string> {
    const dir = await mkdtemp(join(tmpdir(), "stickd-"));
    this.defer(() => rm(dir, { recursive: true, force: true }));
    return dir;
  }

  addLog(name: string, read: () => string): void {
    this.#logs.push({ name, read });
  }

  /** The last lines of every log. */
  logs(): string {
    const tail = (text: string) => text.trimEnd().split("\n").slice(-LOG_TAIL_LINES).join("\n");
    return this.#logs.map(({ name, read }) => `--- ${name}\n${tail(read())}`).join("\n");
  }

  /** Polls until the probe gives what is expected, and returns it. A probe that throws is retried. */
  async waitFor<T>(
    probe: Probe<T>,
    expected: Expected<T> = Boolean,
    timeoutMs = DEFAULT_TIMEOUT_MS,
  ): Promise<T> {
    const deadline = performance.now() + timeoutMs;
    let last: unknown;
    do {
      try {
        const value = await probe();
        if (matches(value, expected)) return value;
        last = value;
      } catch (error) {
        last = error;
      }
      if (last instanceof GiveUp) throw this.#failure("Gave up", probe, expected, last);
      await sleep(POLL_INTERVAL_MS);
    } while (performance.now() < deadline && !this.#closing);
    throw this.#failure(`Not true within ${timeoutMs} ms`, probe, expected, last);
  }

  /** Polls for a number of ms, or until a promise settles, and fails on the first other value. */
  async holds<T>(
    probe: Probe<T>,
    expected: Expected<T>,
    during: number | Promise<unknown>,
  ): Promise<void> {
    let over = false;
    const end = (typeof during === "number" ? sleep(during) : during).finally(() => (over = true));
    // Awaited below, unless the condition fails first.
    end.catch(() => {});
    do {
      const value = await probe();
      if (!matches(value, expected)) throw this.#failure("Did not hold", probe, expected, value);
      await sleep(POLL_INTERVAL_MS);
    } while (!over);
    await end;
  }

  /** Runs every clean-up, also after one of them has failed. */
  close(): Promise<void> {
    return (this.#closing ??= this.#runCleanups());
  }

  async #runCleanups(): Promise<void> {
    const errors: unknown[] = [];
    for (const cleanup of this.#cleanups.toReversed()) {
      try {
        await cleanup();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw new AggregateError(errors, `clean-up: ${show(errors[0])}`);
  }

  #failure(what: string, probe: unknown, expected: unknown, last: unknown): ConditionError {
    const wanted = expected === Boolean ? "a truthy value" : show(expected);
    return new ConditionError(
      `${what}: ${show(probe)}\nExpected: ${wanted}\nLast value: ${show(last)}\n${this.logs()}`,
    );
  }
}
