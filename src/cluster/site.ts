/** Makes a sidecar one site of several: runs the exchange over Redis, in the network's turns. */
import type { PeerHost } from "../peers/roster.js";
import { toWireText } from "../protocol/text.js";
import type { Engine } from "../sync/index.js";
import type { Notify } from "../notice.js";
import { Exchange } from "./exchange.js";
import type { IdentityFile } from "./identity.js";
import { RedisChannel, type RedisSettings } from "./redis.js";

const SAVE_INTERVAL_MS = 1000;

export class Site implements PeerHost {
  readonly channel: RedisChannel;
  readonly exchange: Exchange;
  private wake: (() => void) | undefined;
  private saveTimer: NodeJS.Timeout | undefined;

  /** `now` is the engine's clock. */
  constructor(
    settings: RedisSettings,
    private readonly engine: Engine,
    private readonly file: IdentityFile,
    now: () => number,
    notify: Notify,
  ) {
    const writable = (): void => this.wake?.();
    const message = (bytes: Buffer): void => {
      this.exchange.receive(bytes, now());
      this.wake?.();
    };
    this.channel = new RedisChannel(settings, { message, writable }, notify);
    this.exchange = new Exchange(engine, file.identity, this.channel, now, notify);
    this.exchange.onTwin = () => {
      engine.notify({
        level: "error",
        code: "DUPLICATE_SIDECAR",
        message:
          "another sidecar has this one's ID, so the two ignore each other: " +
          "stop the one with the copied data folder and remove its identity.json",
        fields: { id: this.id },
      });
    };
  }

  get id(): string {
    return this.file.identity.id;
  }

  get batchMs(): number {
    return this.engine.batchMs;
  }

  read(nowMs: number): void {
    this.exchange.applyWaiting(nowMs);
  }

  get isUrgent(): boolean {
    return this.engine.isUrgent || this.exchange.hasRecords;
  }

  /** `wake` asks for a call of `work`. */
  start(wake: () => void): void {
    this.wake = wake;
    this.channel.start();
    this.saveTimer = setInterval(() => void this.save(), SAVE_INTERVAL_MS);
  }

  async stop(): Promise<void> {
    clearInterval(this.saveTimer);
    this.channel.stop();
    await this.save();
  }

  readonly connect: PeerHost["connect"] = (...call) => this.engine.connect(...call);

  /** A turn reads the nodes first, so their changes leave in it, as those of other sites reach them. */
  work(nowMs: number): number {
    const dueMs = this.exchange.work(nowMs);
    return Math.min(dueMs, this.engine.work(nowMs));
  }

  private async save(): Promise<void> {
    try {
      await this.file.save();
    } catch (error) {
      const fields = { error: toWireText((error as Error).message) };
      const message = "cannot save the shared clock";
      this.engine.notify({ level: "warn", code: "IDENTITY_NOT_SAVED", message, fields });
    }
  }
}
