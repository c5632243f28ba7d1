/** Model nodes and real engines on one virtual clock, with what a test can do to them. */
import { Engine } from "../../src/sync/engine.js";
import type { Notice } from "../../src/notice.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../../src/sync/fleet/options.js";
import { Clock, Dice } from "./clock.js";
import { Process } from "./process.js";
import type { TableConfig, Value } from "./stick-table.js";
import { EngineEnd, Pipe, type Message, type Update } from "./wire.js";

export interface NodeOptions {
  /** Each way. */
  readonly delayMs: () => number;
  /** How many messages may be on their way to the node before the engine's output is full. */
  readonly capacity: number;
  readonly hasTimedUpdates: boolean;
  /** Where each process begins to number its updates. */
  readonly firstId: number;
  readonly peers?: readonly Sidecar[];
}

export class World {
  readonly clock = new Clock();
  readonly sidecars: Sidecar[] = [];
  readonly nodes: FakeNode[] = [];
  /** By stem and key, the ends that no node's entry explains: of a `set`, or of a forgotten node. */
  readonly keptUntil = new Map<string, number>();
  /** Takes a line for each event, for whoever looks into a failure. */
  trace: ((line: string) => void) | undefined;

  constructor(readonly dice = new Dice(1)) {}

  addSidecar(options: Partial<EngineOptions> = {}, name = `stickd${this.sidecars.length + 1}`) {
    this.sidecars.push(new Sidecar(this, name, { ...DEFAULT_ENGINE_OPTIONS, ...options }));
    return this.sidecars.at(-1)!;
  }

  /** Starts a node that peers with every sidecar, unless `options` says which. */
  addNode(tables: readonly TableConfig[], options: Partial<NodeOptions> = {}) {
    const defaults = { delayMs: () => 1, capacity: 1000, hasTimedUpdates: true, firstId: 0 };
    const name = `lb${this.nodes.length + 1}`;
    this.nodes.push(new FakeNode(this, name, tables, { ...defaults, ...options }));
    return this.nodes.at(-1)!;
  }

  /** Runs until every node is connected and in sync, and then for `quietMs`. */
  settle(quietMs = 100) {
    for (let waitedMs = 0; !this.nodes.every((node) => node.isInSync); waitedMs += 50) {
      if (waitedMs > 30_000) throw new Error("the fleet does not get in sync");
      this.clock.advance(50);
    }
    this.clock.advance(quietMs);
  }
}

/** Drives an engine as the event loop does: on input, and when it asks. */
export class Sidecar {
  readonly notices: Notice[] = [];
  engine: Engine;
  isRunning = true;
  /** Its clock's lead over the world's. */
  protected originMs = 0;
  private dueMs = Infinity;

  constructor(
    protected readonly world: World,
    readonly name: string,
    private readonly options: EngineOptions,
  ) {
    this.engine = this.newEngine();
  }

  readonly now = () => this.world.clock.nowMs + this.originMs;

  wake(atMs = this.world.clock.nowMs) {
    const { clock } = this.world;
    if (atMs >= this.dueMs) return;
    this.dueMs = atMs;
    clock.after(atMs - clock.nowMs, () => {
      if (this.dueMs !== atMs) return;
      this.dueMs = Infinity;
      if (this.isRunning) this.wake(this.work(this.now()) - this.originMs);
    });
  }

  protected work(nowMs: number) {
    return this.engine.work(nowMs);
  }

  protected newEngine() {
    return new Engine(
      this.options,
      (notice) => this.notices.push(notice),
      this.world.dice.fraction,
    );
  }
}

function describe(message: Message) {
  if (message.kind !== "update") return message.kind;
  const { definition, updateId, key, ttlMs = "none", words } = message;
  const fields = definition.fields.map(({ type }) => type.name).join();
  return `${definition.name} ${key} #${updateId} ttl=${ttlMs} ${fields}=${words.join()}`;
}

interface Connection {
  readonly sidecar: Sidecar;
  readonly end: EngineEnd;
  readonly up: Pipe;
  readonly down: Pipe;
}

/** One HAProxy across its processes and connections. */
export class FakeNode {
  process: Process;
  connections: Connection[] = [];
  /** Called after the node has applied an update from a sidecar. */
  onUpdate: ((update: Update) => void) | undefined;
  /** Called as one of the node's updates reaches a sidecar. */
  onReport: ((update: Update) => void) | undefined;
  /** The sidecars that it dials. */
  peers: readonly Sidecar[];
  private reachableAtMs = 0;

  constructor(
    private readonly world: World,
    readonly name: string,
    private tables: readonly TableConfig[],
    private readonly options: NodeOptions,
  ) {
    this.peers = options.peers ?? world.sidecars;
    this.process = this.spawn();
    this.process.seekTeacher();
    this.cut(0);
  }

  get isInSync() {
    return (
      this.process.state === "inSync" &&
      this.peers.every(
        ({ engine, isRunning }) =>
          isRunning &&
          engine.links.some(
            (link) => link.node.name === this.name && link.hasFinished && link.isInSync,
          ),
      )
    );
  }

  /** One request: adds to counters, rates and `conn_cur`, and sets other values. */
  track(name: string, key: string, add: Record<string, number>, set: Record<string, Value> = {}) {
    const { nowMs } = this.world.clock;
    const table = this.process.table(name)!;
    const row = table.touch(key, nowMs);
    for (const [cell, amount] of Object.entries(add)) table.add(row, cell, amount, nowMs);
    Object.assign(row.values, set);
    this.note(() => `tracks ${name} ${key} ${Object.entries({ ...add, ...set }).join(" ")}`);
    this.process.flush();
  }

  set(name: string, key: string, values: Record<string, Value>) {
    this.track(name, key, {}, values);
  }

  find(name: string, key: string) {
    return this.process.table(name)!.find(key, this.world.clock.nowMs);
  }

  read(name: string, key: string, cell: string) {
    return this.process.table(name)!.read(this.find(name, key), cell, this.world.clock.nowMs);
  }

  /** Drops an entry without a word, as `clear table` and a full table do. */
  evict(name: string, key: string) {
    this.process.table(name)!.rows.delete(key);
  }

  /** Closes the connections, and dials again after `spanMs`. */
  cut(spanMs: number) {
    const { clock } = this.world;
    this.note(() => `is cut off for ${spanMs} ms`);
    for (const { sidecar } of this.connections) this.hangUp(sidecar);
    this.reachableAtMs = clock.nowMs + spanMs;
    clock.after(spanMs, () => this.redial());
  }

  hangUp(sidecar: Sidecar) {
    const connection = this.connections.find((each) => each.sidecar === sidecar);
    if (!connection) return;
    this.connections = this.connections.filter((each) => each !== connection);
    connection.up.close();
    connection.down.close();
    this.process.disconnected(sidecar.name);
    connection.end.listener?.closed(sidecar.now());
    sidecar.wake();
  }

  redial() {
    if (this.world.clock.nowMs < this.reachableAtMs) return;
    for (const peer of this.peers) {
      if (peer.isRunning && !this.connections.some(({ sidecar }) => sidecar === peer))
        this.dial(peer);
    }
  }

  /** Holds up what goes to the node (`down`) or comes from it (`up`). */
  stall(direction: "up" | "down", spanMs: number) {
    this.note(() => `stalls ${direction} for ${spanMs} ms`);
    for (const connection of this.connections) connection[direction].stall(spanMs);
  }

  /** The new process dials and inherits in either order. */
  reload({ dialMs = 1, handOverMs = 20, tables = this.tables } = {}) {
    const old = this.process;
    this.note(() => `reloads, ${old.state}, with a hand-over in ${handOverMs} ms`);
    this.cut(dialMs);
    this.tables = tables;
    this.process = this.spawn();
    this.process.inherit(old, handOverMs);
  }

  /** The process is killed, and an empty one takes its place. */
  restart(dialMs = 1) {
    this.note(() => "restarts");
    this.cut(dialMs);
    this.process = this.spawn();
    this.process.seekTeacher();
  }

  private spawn() {
    const { hasTimedUpdates, firstId } = this.options;
    return new Process(this.world.clock, this.tables, hasTimedUpdates, firstId);
  }

  private dial(sidecar: Sidecar) {
    const { clock } = this.world;
    const { delayMs, capacity, hasTimedUpdates } = this.options;
    const down = new Pipe(clock, delayMs, (messages) => {
      for (const message of messages) {
        this.note(() => `<- ${sidecar.name} ${describe(message)}`);
        this.process.receive(sidecar.name, message);
        if (message.kind === "update") this.onUpdate?.(message);
      }
      this.process.flush();
      sidecar.wake();
    });
    const end = new EngineEnd(down, capacity, hasTimedUpdates);
    const up = new Pipe(clock, delayMs, (messages) => {
      for (const message of messages) {
        this.note(() => `-> ${sidecar.name} ${describe(message)}`);
        end.receive(message, sidecar.now());
        if (message.kind === "update") this.onReport?.(message);
      }
      sidecar.wake();
    });
    this.connections.push({ sidecar, end, up, down });
    end.listener = sidecar.engine.connect(this.name, "simulated", end, sidecar.now());
    this.process.connected(sidecar.name, (message) => up.send(message));
    sidecar.wake();
  }

  private note(event: () => string) {
    this.world.trace?.(`${this.world.clock.nowMs} ${this.name} ${event()}`);
  }
}
