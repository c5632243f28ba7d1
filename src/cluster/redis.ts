/**
 * The channel between sidecars: one pub/sub channel in Redis, which therefore stores nothing.
 *
 * Publishing and listening each have a connection, and the two live and die together. Nothing is
 * queued or sent twice, since the exchange notices what was lost and asks for it.
 */
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Redis } from "ioredis";
import { formatRedisUrl, type RedisUrl } from "../config/redis-url.js";
import { toWireText } from "../protocol/text.js";
import type { Notify } from "../notice.js";
import type { Channel } from "./exchange.js";
import {
  createClient,
  failureOf,
  reasonOf,
  routeTo,
  routeToSocket,
  type Route,
} from "./redis-client.js";
import { masterCheck } from "./redis-role.js";
import { loadRedisTls } from "./redis-tls.js";
import { Sentinels } from "./sentinels.js";

const RETRY_MS = 250;

/**
 * The exchange publishes twice a second, and hears its own messages, so neither connection is ever
 * quiet for long. Silence is counted in checks, so that a pause of our own is not blamed on Redis.
 */
const CHECK_MS = 250;
const SILENCE_MS = 3000;
/** A master that becomes a replica keeps its clients, and tells them nothing. */
const ROLE_CHECK_MS = 500;

const MAX_BYTES_IN_FLIGHT = 2 << 20;
const MAX_MESSAGES_IN_FLIGHT = 64;

export interface RedisSettings {
  readonly url: RedisUrl;
  readonly prefix: string;
  /** The authorities to trust, in PEM, instead of Node's. */
  readonly ca?: string[];
}

export interface ChannelListener {
  message(bytes: Buffer): void;
  /** There is room to send again. */
  writable(): void;
}

/** One attempt to connect, until it fails. */
interface Session {
  /** Closes all that the attempt has opened. */
  readonly ending: AbortController;
  /** Set once we are subscribed, at a master. */
  publisher?: Redis;
  /** Our first message. Until it comes back, the two connections may be at unrelated servers. */
  first?: Buffer;
  isEchoed: boolean;
  bytesInFlight: number;
  messagesInFlight: number;
  unansweredMs: number;
  unheardMs: number;
}

export class RedisChannel implements Channel {
  /** Without users and passwords. */
  readonly url: string;
  readonly name: string;
  /** It is `up` once a message that we gave to a master has come back. */
  state: "connecting" | "up" | "down" = "connecting";
  outages = 0;
  /** Why it is down. */
  error: string | undefined;
  private session: Session | undefined;
  private attempts = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly settings: RedisSettings,
    private readonly listener: ChannelListener,
    private readonly notify: Notify,
  ) {
    const { url, prefix } = settings;
    this.url = formatRedisUrl(url);
    // Channels ignore the database, but whoever gives two fleets two databases wants them apart.
    this.name = `${prefix}:exchange${url.database ? `:${url.database}` : ""}`;
  }

  get isUp(): boolean {
    return this.session?.publisher !== undefined;
  }

  get isFull(): boolean {
    const { bytesInFlight = 0, messagesInFlight = 0 } = this.session ?? {};
    return bytesInFlight >= MAX_BYTES_IN_FLIGHT || messagesInFlight >= MAX_MESSAGES_IN_FLIGHT;
  }

  /** Returns at once, and keeps trying until `stop`. */
  start(): void {
    const counts = { bytesInFlight: 0, messagesInFlight: 0, unansweredMs: 0, unheardMs: 0 };
    const session = { ending: new AbortController(), isEchoed: false, ...counts };
    // Each Sentinel adds a few.
    setMaxListeners(0, session.ending.signal);
    this.session = session;
    this.run(session).catch((error: unknown) => this.fail(session, error));
  }

  stop(): void {
    const { session } = this;
    this.session = undefined;
    clearTimeout(this.timer);
    session?.ending.abort();
  }

  send(message: Buffer): void {
    const { session } = this;
    if (!session?.publisher) return;
    session.first ??= Buffer.from(message);
    session.bytesInFlight += message.length;
    session.messagesInFlight++;
    session.publisher.publish(this.name, message).then(
      () => this.taken(session, message.length),
      (error: unknown) => this.fail(session, error),
    );
  }

  private async findRoute(session: Session): Promise<Route> {
    const { url, ca } = this.settings;
    if (url.socketPath) return routeToSocket(url.socketPath);
    const tls = loadRedisTls(url, ca);
    if (!url.sentinel) return routeTo(url.addresses[0], tls);
    const sentinels = new Sentinels(url.addresses, url.sentinel, tls, session.ending.signal);
    const master = await sentinels.findMaster(this.attempts++);
    sentinels.watch(master, () => this.fail(session, new Error("a Sentinel names a new master")));
    return routeTo(master, tls);
  }

  /** Ends only by rejecting. */
  private async run(session: Session): Promise<never> {
    const { signal } = session.ending;
    const route = await this.findRoute(session);
    const clients = [0, 1].map(() => createClient(route, this.settings.url.credentials, signal));
    const [publisher, subscriber] = clients;
    this.timer = setInterval(() => this.check(session), CHECK_MS);
    Promise.race(clients.map(failureOf)).catch((error: unknown) => this.fail(session, error));
    subscriber.on("messageBuffer", (_: Buffer, bytes: Buffer) => {
      if (session !== this.session) return;
      if (!session.isEchoed && session.first?.equals(bytes)) this.echoed(session);
      if (session.isEchoed) session.unheardMs = 0;
      this.listener.message(bytes);
    });
    await Promise.all(clients.map((client) => client.connect()));
    // The subscriber may be at a replica, which hears all that its master does.
    const checkMaster = masterCheck(publisher);
    await Promise.all([checkMaster(), subscriber.subscribe(this.name)]);
    session.publisher = publisher;
    session.unansweredMs = session.unheardMs = 0;
    this.listener.writable();
    for (;;) {
      await sleep(ROLE_CHECK_MS, undefined, { signal });
      await checkMaster();
    }
  }

  private taken(session: Session, sizeBytes: number): void {
    if (session !== this.session) return;
    const wasFull = this.isFull;
    session.bytesInFlight -= sizeBytes;
    session.messagesInFlight--;
    session.unansweredMs = 0;
    if (wasFull) this.listener.writable();
  }

  private echoed(session: Session): void {
    session.isEchoed = true;
    this.state = "up";
    this.error = undefined;
    const fields = { redis: this.url, channel: this.name };
    this.notify({ level: "info", code: "REDIS_UP", message: "connected to Redis", fields });
  }

  private check(session: Session): void {
    session.unansweredMs += CHECK_MS;
    session.unheardMs += CHECK_MS;
    if (Math.max(session.unansweredMs, session.unheardMs) <= SILENCE_MS) return;
    this.fail(session, new Error(`no answer for ${SILENCE_MS / 1000} s`));
  }

  private fail(session: Session, error: unknown): void {
    if (session !== this.session) return;
    this.stop();
    this.timer = setTimeout(() => this.start(), RETRY_MS);
    this.error = this.describe(error);
    if (this.state === "down") return;
    this.state = "down";
    this.outages++;
    const message = "Redis is out of reach; this site goes on with what it has";
    const fields = { redis: this.url, error: this.error };
    this.notify({ level: "warn", code: "REDIS_DOWN", message, fields });
  }

  /** A server that does not know a command repeats its arguments, and so perhaps a password. */
  private describe(error: unknown): string {
    const { credentials, sentinel } = this.settings.url;
    let text = reasonOf(error).replace(/, with args.*/s, "");
    for (const password of [credentials.password, sentinel?.credentials.password]) {
      if (password) text = text.replaceAll(password, "***");
    }
    return toWireText(text);
  }
}
