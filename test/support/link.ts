// A TCP relay that stands for the network between two peers: it can be slow, cut or stalled one way.
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { freePort, HOST } from "./ports.js";
import type { Scope } from "./scope.js";

/** "up" is from the side that dialled to the target, so from HAProxy to stickd as a rule. */
export type Direction = "up" | "down";

// Past this the link stops reading, so that the sender feels the backpressure.
const MAX_QUEUED_BYTES = 256 * 1024;

/** One direction of one connection. Keeps the order of bytes and of the final close. */
class Lane {
  readonly #queue: { dueMs: number; chunk?: Buffer }[] = [];
  #queuedBytes = 0;
  #busyUntilMs = 0;
  #timer?: NodeJS.Timeout;

  constructor(
    private readonly from: Socket,
    private readonly to: Socket,
    link: Link,
    private readonly stalled: () => boolean,
  ) {
    const enqueue = (chunk?: Buffer) => {
      const startMs = Math.max(this.#busyUntilMs, performance.now());
      this.#busyUntilMs = startMs + (1000 * (chunk?.length ?? 0)) / link.bytesPerSecond;
      this.#queue.push({ dueMs: this.#busyUntilMs + link.delayMs, chunk });
      this.#queuedBytes += chunk?.length ?? 0;
      this.flush();
    };
    from.on("data", enqueue).on("close", () => enqueue());
    to.on("drain", () => this.flush());
  }

  flush(): void {
    clearTimeout(this.#timer);
    while (this.#queue.length > 0 && !this.stalled() && !this.to.writableNeedDrain) {
      const { dueMs, chunk } = this.#queue[0];
      const waitMs = dueMs - performance.now();
      if (waitMs > 0) {
        this.#timer = setTimeout(() => this.flush(), waitMs).unref();
        break;
      }
      this.#queue.shift();
      this.#queuedBytes -= chunk?.length ?? 0;
      if (chunk) this.to.write(chunk);
      else this.to.end();
    }
    if (this.#queuedBytes > MAX_QUEUED_BYTES) this.from.pause();
    else this.from.resume();
  }
}

export class Link {
  /** The delay in each direction. */
  delayMs = 0;
  /** For each direction of each connection. */
  bytesPerSecond = Infinity;
  /** How many connections it has carried. */
  connections = 0;
  #cut = false;
  readonly #stalled = new Set<Direction>();
  readonly #open = new Map<Socket, Lane>();

  private constructor(
    readonly port: number,
    /** Where new connections go. */
    public targetPort: number,
  ) {}

  static async start(scope: Scope, targetPort: number, delayMs = 0): Promise<Link> {
    const link = new Link(await freePort(), targetPort);
    link.delayMs = delayMs;
    const server = createServer({ noDelay: true }, (socket) => link.#accept(socket));
    await once(server.listen(link.port, HOST), "listening");
    scope.defer(() => {
      link.cut();
      server.close();
    });
    return link;
  }

  /** Closes its connections, losing what is in flight, and closes new ones until `heal`. */
  cut(): void {
    this.#cut = true;
    for (const socket of this.#open.keys()) socket.destroy();
  }

  /** Holds back everything in one direction until `heal`. Stall both for a silent partition. */
  stall(direction: Direction): void {
    this.#stalled.add(direction);
  }

  heal(): void {
    this.#cut = false;
    this.#stalled.clear();
    for (const lane of this.#open.values()) lane.flush();
  }

  #accept(caller: Socket): void {
    if (this.#cut) return void caller.destroy();
    this.connections++;
    const target = connect({ port: this.targetPort, host: HOST, noDelay: true });
    this.#relay(caller, target, "up");
    this.#relay(target, caller, "down");
  }

  #relay(from: Socket, to: Socket, direction: Direction): void {
    const stalled = () => this.#stalled.has(direction);
    this.#open.set(to, new Lane(from, to, this, stalled));
    // An error is followed by "close", which the opposite lane passes on.
    to.on("error", () => {}).on("close", () => this.#open.delete(to));
  }
}
