/**
 * Looks names up with the system's resolver, so that /etc/hosts and search domains count, but in a
 * helper process. A getaddrinfo cannot be cancelled: here it would hold a thread that the disk and
 * other names need, and even `process.exit` would wait for it.
 *
 * A name has one look-up in flight, and no answer is kept. Nothing here keeps the process alive.
 */
import { spawn, type ChildProcess } from "node:child_process";
import { getDefaultResultOrder, type LookupAddress } from "node:dns";
import { isIP, type LookupFunction } from "node:net";

/** Room for several search domains when each waits 5 s for a name server that is down. */
const DEADLINE_MS = 30_000;
/** Longer than any pause between two attempts to connect, so that one helper serves them all. */
const IDLE_MS = 10_000;
/** Further names wait their turn. libuv gives look-ups half of its threads. */
const MAX_NAMES_AT_ONCE = 32;

/** A text, so that it runs however this module was built. It ends with its parent. */
const HELPER = `
  const dns = require("node:dns");
  process.title = "stickd lookup";
  for (const signal of ["SIGHUP", "SIGUSR2"]) process.on(signal, () => {});
  process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
  process.on("message", (name) => {
    dns.lookup(name, { all: true, hints: dns.ADDRCONFIG }, (error, addresses) => {
      process.send(error ? { name, code: error.code } : { name, addresses });
    });
  });`;

interface Answer {
  readonly name: string;
  readonly addresses?: LookupAddress[];
  readonly code?: string;
}

interface Flight {
  readonly result: Promise<LookupAddress[]>;
  readonly settle: (answer: Answer) => void;
  /** It has failed its callers, and the helper is still at it. */
  isOverdue: boolean;
}

/** Its names come from the settings and from Sentinels, which bounds their number. */
export class Resolver {
  readonly #flights = new Map<string, Flight>();
  #helper: ChildProcess | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  /** Gives at least one address, or fails with a `code`. */
  find(name: string): Promise<LookupAddress[]> {
    const family = isIP(name);
    if (family) return Promise.resolve([{ address: name, family }]);
    return (this.#flights.get(name) ?? this.#ask(name)).result;
  }

  #ask(name: string): Flight {
    clearTimeout(this.#idleTimer);
    const deadline = setTimeout(() => {
      flight.isOverdue = true;
      settle({ name, code: "LOOKUP_TIMEOUT" });
      this.#tidy();
    }, DEADLINE_MS).unref();
    const { promise: result, resolve, reject } = Promise.withResolvers<LookupAddress[]>();
    const settle = ({ addresses, code = "ENOTFOUND" }: Answer): void => {
      clearTimeout(deadline);
      if (addresses?.length) resolve(addresses);
      else reject(Object.assign(new Error(`cannot look up ${name}: ${code}`), { code }));
    };
    const flight = { result, settle, isOverdue: false };
    this.#flights.set(name, flight);
    try {
      (this.#helper ??= this.#spawn()).send(name);
    } catch {
      // Short of memory or descriptors, `spawn` throws or gives no channel.
      this.#dismiss();
    }
    return flight;
  }

  #spawn(): ChildProcess {
    const order = `--dns-result-order=${getDefaultResultOrder()}`;
    const helper = spawn(process.execPath, ["--disable-sigusr1", order, "--eval", HELPER], {
      env: { ...process.env, UV_THREADPOOL_SIZE: String(2 * MAX_NAMES_AT_ONCE) },
      stdio: ["ignore", "ignore", "ignore", "ipc"],
    });
    const lost = (): void => {
      if (helper === this.#helper) this.#dismiss();
    };
    helper.on("error", lost).on("exit", lost);
    helper.on("message", (answer: Answer) => {
      if (helper !== this.#helper) return;
      this.#flights.get(answer.name)?.settle(answer);
      this.#flights.delete(answer.name);
      this.#tidy();
    });
    helper.unref();
    helper.channel?.unref();
    return helper;
  }

  /** Ending the helper is the one way to cancel a look-up, so it waits until no other would suffer. */
  #tidy(): void {
    if (this.#flights.size === 0) {
      clearTimeout(this.#idleTimer);
      this.#idleTimer = setTimeout(() => this.#dismiss(), IDLE_MS).unref();
    } else if (this.#flights.values().every(({ isOverdue }) => isOverdue)) {
      this.#dismiss();
    }
  }

  #dismiss(): void {
    // One that could not be started has no process to signal.
    if (this.#helper?.pid !== undefined) this.#helper.kill("SIGKILL");
    this.#helper = undefined;
    for (const [name, { settle }] of this.#flights) settle({ name, code: "LOOKUP_HELPER_FAILED" });
    this.#flights.clear();
  }
}

export const resolver = new Resolver();

/** Makes the `lookup` option for a `net.connect` that names no `family`. */
export function lookupBy(find: (name: string) => Promise<LookupAddress[]>): LookupFunction {
  return (name, { all }, done) => {
    find(name).then(
      (found) => (all ? done(null, found) : done(null, found[0].address, found[0].family)),
      (error: unknown) => done(error as Error, []),
    );
  };
}

export const lookup = lookupBy((name) => resolver.find(name));
