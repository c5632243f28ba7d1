/** Model nodes and real engines on one virtual clock, with what a test can do to them. */
import { Engine } from "../../src/sync/engine.js";
import type { Notice } from "../../src/notice.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../../src/sync/fleet/options.js";
import { Clock, Dice } from "./clock.js";
import { Fault } from "./ledger/excuses.js";
import type { Observer } from "./observer.js";
import { Process, type Host } from "./process.js";
import type { TableConfig, Value } from "./stick-table.js";
import { faultsOf, type Version } from "./versions.js";
import { EngineEnd, Pipe, runsOf, type Message, type Update } from "./wire.js";

/** HAProxy dials a peer that it has lost this often. */
export const REDIAL_MS = 5000;

export interface NodeOptions {
  /** Each way. */
  readonly delayMs: () => number;
  /** How many messages may be on their way to the node before the engine's output is full. */
  readonly capacity: number;
  readonly hasTimedUpdates: boolean;
  /** Where each process begins to number its updates. */
  readonly firstId: number;
  readonly peers?: readonly Sidecar[];
  /** Gives it the faults of that release. */
  readonly version?: Version;
  /** It dials at HAProxy's pace. Otherwise it connects as soon as it can, as if the sidecar dialled. */
  readonly redialsSlowly?: boolean;
  /**
   * It reads the sidecar's first messages before it sends any, as when they come with the answer
   * to its handshake. Its waiting changes then follow its lesson, where they otherwise lead.
   */
  readonly readsFirst?: boolean;
  /** False has the engine take and send each update by itself. */
  readonly usesRuns?: boolean;
}

export class World {
  readonly clock = new Clock();
  readonly sidecars: Sidecar[] = [];
  readonly nodes: FakeNode[] = [];
  /** By stem and key, the ends that no node's entry explains: of a `set`, or of a forgotten node. */
  readonly keptUntil = new Map<string, number>();
  /** Likewise, ends that a key may have: of an entry that a clear or a restart may have removed. */
  readonly mayLastUntil = new Map<string, number>();
  /** Takes a line for each event, for whoever looks into a failure. */
  trace: ((line: string) => void) | undefined;
  observer: Observer | undefined;

  constructor(readonly dice = new Dice(1)) {}

  note(event: string) {
    this.trace?.(`${this.clock.nowMs} ${event}`);
  }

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
      if (waitedMs > 30_000) throw new Fault("not in sync", "the fleet, after 30 s");
      this.clock.advance(50);
    }
    // A node that answered *partial* may be asked again, and sends no changes while it answers.
    const isRead = (node: FakeNode) => node.connections.every(({ end }) => end.hasReadAll);
    for (let leftMs = 2500; leftMs > 0 && !this.nodes.every(isRead); leftMs -= 50)
      this.clock.advance(50);
    this.clock.advance(quietMs);
  }
}

/** Drives an engine as the event loop does: on input, and when it asks. */
export class Sidecar {
  readonly notices: Notice[] = [];
  engine: Engine;
  isRunning = true;
  /** Its `shard` in the nodes' configuration, or 0. */
  shard = 0;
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
  if (message.kind === "ack") return `ack of table ${message.tableId} #${message.updateId}`;
  if (message.kind === "define") return `define ${message.definition.name}`;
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
  private isCutOff = false;
  /** From when it counts the time to its next call. */
  private readonly lostMs = new Map<Sidecar, number>();
  /** Connections that are dead, though the sidecar does not know yet. */
  private readonly halfOpen = new Map<Sidecar, Connection>();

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
          isRunning && engine.links.some((link) => link.node.name === this.name && link.isInSync),
      ) &&
      this.halfOpen.size === 0
    );
  }

  /** One request: adds to counters, rates and `conn_cur`, and sets other values. */
  track(name: string, key: string, add: Record<string, number>, set: Record<string, Value> = {}) {
    const { nowMs } = this.world.clock;
    const table = this.process.table(name)!;
    const row = table.touch(key, nowMs);
    if (!row) return;
    const before = { ...row.values };
    for (const [cell, amount] of Object.entries(add)) table.add(row, cell, amount, nowMs);
    Object.assign(row.values, set);
    this.note(() => `tracks ${name} ${key} ${Object.entries({ ...add, ...set }).join(" ")}`);
    this.world.observer?.served(this, { table, row, added: add, set, before });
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
    clock.after(spanMs, () => {
      this.lostMs.clear();
      this.redial();
    });
  }

  /** Until `mend`, across its processes. Its sidecars notice after `noticeMs`, as when packets are dropped. */
  cutOff(noticeMs = 0) {
    this.isCutOff = true;
    for (const { sidecar } of this.connections) this.hangUp(sidecar, noticeMs);
  }

  mend() {
    this.isCutOff = false;
    this.redial();
  }

  hangUp(sidecar: Sidecar, noticeMs = 0) {
    const { clock, observer } = this.world;
    const connection = this.connections.find((each) => each.sidecar === sidecar);
    if (connection) {
      this.note(() => `parts from ${sidecar.name}`);
      this.connections = this.connections.filter((each) => each !== connection);
      connection.up.close();
      connection.down.close();
      observer?.parted(this, sidecar, noticeMs);
      this.process.disconnected(sidecar.name);
      this.lostMs.set(sidecar, clock.nowMs);
      this.halfOpen.set(sidecar, connection);
    }
    if (noticeMs === 0) return this.notice(sidecar);
    clock.after(noticeMs, () => this.halfOpen.get(sidecar) === connection && this.notice(sidecar));
  }

  redial() {
    const { clock } = this.world;
    for (const peer of this.peers) {
      if (!this.lostMs.has(peer)) this.lostMs.set(peer, clock.nowMs);
      const sinceMs = (clock.nowMs - this.lostMs.get(peer)!) % REDIAL_MS;
      if (!this.options.redialsSlowly || sinceMs === 0) this.tryDial(peer);
      else clock.after(REDIAL_MS - sinceMs, () => this.tryDial(peer));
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
    if (old.state !== "inSync") this.world.observer?.lostTables(this);
    this.tables = tables;
    this.process = this.spawn();
    this.process.inherit(old, handOverMs);
  }

  /** The process is killed, and an empty one takes its place. */
  restart(dialMs = 1) {
    this.note(() => "restarts");
    this.cut(dialMs);
    this.world.observer?.lostTables(this);
    this.process = this.spawn();
    this.process.seekTeacher();
  }

  private spawn() {
    const { world } = this;
    const { hasTimedUpdates, version } = this.options;
    // Only a process that has been running for long has IDs near the wrap.
    const firstId = this.process ? 0 : this.options.firstId;
    const host: Host = {
      clock: world.clock,
      faults: faultsOf(version),
      hasTimedUpdates,
      firstId,
      peers: () => this.peers,
      written: (write) => world.observer?.written(this, write),
      sent: (peer, update, row) => world.observer?.sent(this, peer, update, row),
      taught: (peer) => world.observer?.taught(this, peer),
    };
    return new Process(host, this.tables);
  }

  private notice(sidecar: Sidecar) {
    const connection = this.halfOpen.get(sidecar);
    if (!connection) return;
    this.halfOpen.delete(sidecar);
    connection.end.listener?.closed(sidecar.now());
    sidecar.wake();
  }

  private tryDial(peer: Sidecar) {
    if (this.isCutOff || this.world.clock.nowMs < this.reachableAtMs) return;
    if (!peer.isRunning || !this.peers.includes(peer)) return;
    if (!this.connections.some(({ sidecar }) => sidecar === peer)) this.dial(peer);
  }

  private dial(sidecar: Sidecar) {
    const { clock } = this.world;
    this.notice(sidecar);
    this.note(() => `connects to ${sidecar.name}`);
    const { delayMs, capacity, hasTimedUpdates } = this.options;
    const { process } = this;
    let isOpen = false;
    const open = () => {
      if (isOpen || !this.connections.some((each) => each.up === up)) return;
      isOpen = true;
      process.connected(sidecar, (message) => up.send(message));
    };
    const down = new Pipe(clock, delayMs, (messages) => {
      open();
      for (const message of messages) {
        this.note(() => `<- ${sidecar.name} ${describe(message)}`);
        this.process.receive(sidecar.name, message);
        if (message.kind === "update") this.onUpdate?.(message);
      }
      this.process.flush();
      sidecar.wake();
    });
    const end = new EngineEnd(down, capacity, hasTimedUpdates, this.options.usesRuns);
    const up = new Pipe(clock, delayMs, (messages) => {
      for (const run of runsOf(messages)) {
        for (const message of run) this.note(() => `-> ${sidecar.name} ${describe(message)}`);
        end.receive(run, sidecar.now());
        for (const message of run.filter((each) => each.kind === "update")) {
          this.world.observer?.arrived(this, sidecar, message);
          this.onReport?.(message);
        }
      }
      sidecar.wake();
    });
    this.connections.push({ sidecar, end, up, down });
    end.listener = sidecar.engine.connect(this.name, "simulated", end, sidecar.now());
    this.world.observer?.connected(this, sidecar);
    const speak = () => {
      open();
      process.flush();
    };
    if (this.options.readsFirst) clock.after(delayMs() + 1, speak);
    else speak();
    sidecar.wake();
  }

  private note(event: () => string) {
    this.world.trace?.(`${this.world.clock.nowMs} ${this.name} ${event()}`);
  }
}
