/** Sidecars with a clock of their own and a journal to restart from, alone or over a model of Redis. */
import { Logbook } from "../../src/admin/changes/logbook.js";
import { TableCommands } from "../../src/admin/tables/table-commands.js";
import { Exchange, type Channel, type Identity } from "../../src/cluster/exchange.js";
import { decodeMessage } from "../../src/cluster/message.js";
import { BATCH_BYTES, FRAME_HEADER_BYTES } from "../../src/storage/frames.js";
import { Recorder } from "../../src/records/recorder.js";
import { Replay } from "../../src/records/replay.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../../src/sync/fleet/options.js";
import { Sidecar, type World } from "./world.js";

export const COMMIT_MS = 100;
const WALL_MS = Date.UTC(2026, 0, 1);

/** Gives each message to every site, in order, or loses it. */
export class Broadcast {
  readonly sites: Site[] = [];
  delayMs = () => 1;
  loses: (to: Site) => boolean = () => false;
  /** Messages so far that were not statuses. */
  batches = 0;
  private readonly lastDueMs = new Map<Site, number>();

  private state = { isUp: true, lossRate: 0 };

  constructor(readonly world: World) {}

  get isUp() {
    return this.state.isUp;
  }

  set isUp(isUp: boolean) {
    this.state.isUp = isUp;
    this.announce();
  }

  /** Loses this share of the messages. Unlike `loses`, the world's observer hears of it. */
  setLossRate(lossRate: number) {
    this.state.lossRate = lossRate;
    this.announce();
  }

  announce() {
    for (const site of this.sites)
      this.world.observer?.linked(site, site.isUp && this.state.lossRate === 0);
  }

  addSite(skewMs = 0, options: Partial<EngineOptions> = {}) {
    const site = new Site(this, skewMs, { ...DEFAULT_ENGINE_OPTIONS, ...options });
    this.sites.push(site);
    this.world.sidecars.push(site);
    this.announce();
    return site;
  }

  send(from: Site, bytes: Buffer) {
    const { clock, trace } = this.world;
    const { kind, sequence } = decodeMessage(bytes);
    if (kind === "records") this.batches++;
    trace?.(`${clock.nowMs} ${from.name} publishes ${kind} #${sequence}`);
    for (const to of this.sites) {
      if (to === from || !to.isUp || this.loses(to)) continue;
      if (this.state.lossRate > 0 && this.world.dice.chance(this.state.lossRate)) continue;
      const dueMs = Math.max(clock.nowMs + this.delayMs(), this.lastDueMs.get(to) ?? 0);
      this.lastDueMs.set(to, dueMs);
      clock.after(dueMs - clock.nowMs, () => to.isUp && to.receive(bytes));
    }
  }
}

/** A sidecar without Redis, unless it is a `Site`. */
export class StoredSidecar extends Sidecar {
  private recorder!: Recorder;
  private readonly journal: Buffer[] = [];
  private commitMs = 0;

  protected constructor(world: World, options: Partial<EngineOptions>, name?: string) {
    const settings = { ...DEFAULT_ENGINE_OPTIONS, ...options };
    super(world, name ?? `stickd${world.sidecars.length + 1}`, settings);
    this.originMs = world.dice.between(0, 1e7);
  }

  /** Starts one with an empty data folder. */
  static add(world: World, options: Partial<EngineOptions> = {}, name?: string) {
    const sidecar = new StoredSidecar(world, options, name);
    sidecar.start();
    world.sidecars.push(sidecar);
    return sidecar;
  }

  /** Loses what was not committed. */
  kill() {
    this.world.note(`${this.name} is killed`);
    this.isRunning = false;
    this.world.observer?.killed(this);
    for (const node of this.world.nodes) node.hangUp(this);
  }

  start() {
    this.world.note(`${this.name} starts`);
    const engine = (this.engine = this.newEngine());
    const replay = new Replay(engine);
    for (const batch of this.journal) replay.apply(batch);
    this.recorder = new Recorder(engine, FRAME_HEADER_BYTES, BATCH_BYTES);
    this.recorder.writer.setTime(this.now());
    replay.finish(this.now());
    this.isRunning = true;
    this.join();
    this.world.observer?.started(this);
    this.wake();
    for (const node of this.world.nodes) node.redial();
  }

  /** `name` is a shared table's, or a pair's without its suffix. */
  async set(name: string, key: string, data: Record<string, number>, ttlMs?: number) {
    this.world.note(`${this.name} sets ${name} ${key} ${JSON.stringify({ ...data, ttlMs })}`);
    this.world.observer?.commanded(this, { kind: "set", table: name, key, values: data });
    await this.steer((tableCommands) => tableCommands.set(this.named(name), key, data, ttlMs));
  }

  async clear(name: string, key?: string) {
    this.world.note(`${this.name} clears ${name} ${key ?? "whole"}`);
    this.world.observer?.commanded(this, { kind: "clear", table: name, key });
    await this.steer((tableCommands) => tableCommands.clear(this.named(name), key));
  }

  async forget(name: string) {
    this.world.note(`${this.name} forgets ${name}`);
    await this.steer((tableCommands) => tableCommands.forget(name));
  }

  /** Whether it would take a command for that table. */
  serves(name: string) {
    return this.isRunning && this.table(name) !== undefined;
  }

  table(name: string) {
    return this.engine.catalog.tables.find(({ identity }) => identity.name === name);
  }

  /** Runs at each start, once the journal is read. */
  protected join() {
    // Without Redis there is no one to join.
  }

  protected override work(nowMs: number) {
    const dueMs = this.engine.work(nowMs);
    if (nowMs >= this.commitMs) this.commit();
    return Math.min(dueMs, this.commitMs);
  }

  private named(name: string) {
    const expireMs = this.world.nodes
      .map(({ process }) => process.table(`${name}.local`) ?? process.table(name))
      .find(Boolean)?.config.expireMs;
    return { name, stores: [this.table(name)!], expireMs: expireMs ?? 3_600_000 } as never;
  }

  /** Runs a command until its change is stored. It is not left to wait for the nodes, in real time. */
  private steer(command: (tableCommands: TableCommands) => Promise<unknown>) {
    return new Promise<void>((resolve, reject) => {
      const wake = () => {
        while (this.engine.eraser.isBusy) this.engine.eraser.work(1000, this.now());
        this.wake();
      };
      const commit = () => {
        this.commit();
        resolve();
        return new Promise<boolean>(() => undefined);
      };
      const running = { engine: this.engine, now: this.now, logbook: new Logbook(), wake, commit };
      command(new TableCommands(running)).catch(reject);
    });
  }

  private commit() {
    const { recorder } = this;
    recorder.writer.setTime(this.now());
    for (let isDone = false; !isDone;) {
      isDone = recorder.record(4096);
      const { writer } = recorder;
      if (writer.sizeBytes > 0) writer.clock({ wallMs: 0, uptimeMs: 0, bootId: "" });
      const { bytes, starts } = writer.take();
      starts.forEach((start, at) => {
        this.journal.push(
          Buffer.from(bytes.subarray(start + FRAME_HEADER_BYTES, starts.at(at + 1))),
        );
      });
    }
    this.engine.receipt()();
    this.commitMs = this.now() + COMMIT_MS;
  }
}

export class Site extends StoredSidecar implements Channel {
  exchange!: Exchange;
  isFull = false;
  private identity: Identity;
  private reachesRedis = true;

  constructor(
    private readonly broadcast: Broadcast,
    skewMs: number,
    options: EngineOptions,
  ) {
    super(broadcast.world, options);
    const offsetMs = WALL_MS + skewMs - this.originMs;
    const { name } = this;
    this.identity = { id: name, name, run: 0, offsetMs, joinedAt: this.now() + offsetMs };
    this.start();
  }

  get isCutOff() {
    return !this.reachesRedis;
  }

  set isCutOff(isCutOff: boolean) {
    this.reachesRedis = !isCutOff;
    this.broadcast.announce();
  }

  get isUp() {
    return this.isRunning && this.broadcast.isUp && !this.isCutOff;
  }

  send(bytes: Buffer) {
    this.broadcast.send(this, bytes);
  }

  receive(bytes: Buffer) {
    this.exchange.receive(bytes, this.now());
    this.wake();
  }

  override kill() {
    super.kill();
    this.broadcast.announce();
  }

  override async forget(name: string) {
    await super.forget(name);
    this.exchange.forgot(name, this.now());
  }

  protected override join() {
    this.identity = { ...this.identity, run: this.identity.run + 1 };
    this.exchange = new Exchange(this.engine, this.identity, this, this.now, (notice) => {
      this.notices.push(notice);
    });
    this.broadcast.announce();
  }

  protected override work(nowMs: number) {
    return Math.min(this.exchange.work(nowMs), super.work(nowMs));
  }
}
