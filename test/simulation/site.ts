/** Sidecars that exchange over a model of Redis, each with its own clock and a journal to restart from. */
import { TableCommands } from "../../src/admin/tables/table-commands.js";
import { Exchange, type Channel, type Identity } from "../../src/cluster/exchange.js";
import { decodeMessage } from "../../src/cluster/message.js";
import { FRAME_HEADER_BYTES } from "../../src/storage/frames.js";
import { Recorder } from "../../src/storage/recorder.js";
import { Replay } from "../../src/storage/replay.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../../src/sync/fleet/options.js";
import { Sidecar, type World } from "./world.js";

const COMMIT_MS = 100;
const WALL_MS = Date.UTC(2026, 0, 1);

/** Gives each message to every site, in order, or loses it. */
export class Broadcast {
  readonly sites: Site[] = [];
  isUp = true;
  delayMs = () => 1;
  loses: (to: Site) => boolean = () => false;
  /** Messages so far that were not statuses. */
  batches = 0;
  private readonly lastDueMs = new Map<Site, number>();

  constructor(readonly world: World) {}

  addSite(skewMs = 0, options: Partial<EngineOptions> = {}) {
    const site = new Site(this, skewMs, { ...DEFAULT_ENGINE_OPTIONS, ...options });
    this.sites.push(site);
    this.world.sidecars.push(site);
    return site;
  }

  send(from: Site, bytes: Buffer) {
    const { clock, trace } = this.world;
    const { kind, sequence } = decodeMessage(bytes);
    if (kind === "records") this.batches++;
    trace?.(`${clock.nowMs} ${from.name} publishes ${kind} #${sequence}`);
    for (const to of this.sites) {
      if (to === from || !to.isUp || this.loses(to)) continue;
      const dueMs = Math.max(clock.nowMs + this.delayMs(), this.lastDueMs.get(to) ?? 0);
      this.lastDueMs.set(to, dueMs);
      clock.after(dueMs - clock.nowMs, () => to.isUp && to.receive(bytes));
    }
  }
}

export class Site extends Sidecar implements Channel {
  exchange!: Exchange;
  isCutOff = false;
  isFull = false;
  private identity: Identity;
  private recorder!: Recorder;
  private readonly journal: Buffer[] = [];
  private commitMs = 0;

  constructor(
    private readonly broadcast: Broadcast,
    skewMs: number,
    options: EngineOptions,
  ) {
    const { world } = broadcast;
    super(world, `stickd${world.sidecars.length + 1}`, options);
    this.originMs = world.dice.between(0, 1e7);
    const offsetMs = WALL_MS + skewMs - this.originMs;
    const { name } = this;
    this.identity = { id: name, name, run: 0, offsetMs, joinedAt: this.now() + offsetMs };
    this.start();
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

  /** Loses what was not committed. */
  kill() {
    this.isRunning = false;
    for (const node of this.world.nodes) node.hangUp(this);
  }

  start() {
    const engine = (this.engine = this.newEngine());
    const replay = new Replay(engine);
    for (const batch of this.journal) replay.apply(batch);
    engine.context.listener = this.recorder = new Recorder(engine);
    this.recorder.writer.setTime(this.now());
    replay.finish(this.now());
    this.identity = { ...this.identity, run: this.identity.run + 1 };
    this.exchange = new Exchange(engine, this.identity, this, this.now, (notice) => {
      this.notices.push(notice);
    });
    this.isRunning = true;
    this.wake();
    for (const node of this.world.nodes) node.redial();
  }

  async set(name: string, key: string, data: Record<string, number>) {
    await this.steer((tableCommands) => tableCommands.set(this.named(name), key, data));
  }

  async clear(name: string, key?: string) {
    await this.steer((tableCommands) => tableCommands.clear(this.named(name), key));
  }

  async forget(name: string) {
    await this.steer((tableCommands) => tableCommands.forget(name));
    this.exchange.forgot(name, this.now());
  }

  table(name: string) {
    return this.engine.catalog.tables.find(({ identity }) => identity.name === name);
  }

  protected override work(nowMs: number) {
    const exchangeDueMs = this.exchange.work(nowMs);
    const engineDueMs = this.engine.work(nowMs);
    if (nowMs >= this.commitMs) this.commit();
    return Math.min(engineDueMs, exchangeDueMs, this.commitMs);
  }

  private named(name: string) {
    return { name, stores: [this.table(name)!], expireMs: 3_600_000 } as never;
  }

  /** Runs a command until its change is stored. It is not left to wait for the nodes, in real time. */
  private steer(command: (tableCommands: TableCommands) => Promise<unknown>) {
    return new Promise<void>((resolve, reject) => {
      const wake = () => {
        while (this.engine.eraser.isBusy) this.engine.eraser.work(1000);
        this.wake();
      };
      const commit = () => {
        this.commit();
        resolve();
        return new Promise<boolean>(() => undefined);
      };
      command(new TableCommands({ engine: this.engine, now: this.now, wake, commit })).catch(
        reject,
      );
    });
  }

  private commit() {
    const { recorder } = this;
    recorder.writer.setTime(this.now());
    for (let isDone = false; !isDone;) {
      isDone = recorder.record(4096);
      const { bytes, starts } = recorder.writer.take();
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
