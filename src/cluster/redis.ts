/**
 * The channel between sidecars: one pub/sub channel in Redis, which therefore stores nothing.
 *
 * Publishing and listening each have a connection, and the two live and die together. Nothing is
 * queued or sent twice, since the exchange notices what was lost and asks for it.
 */
import { isIP } from "node:net";
import { Redis, type RedisOptions } from "ioredis";
import { formatRedisUrl, type RedisUrl } from "../config/redis-url.js";
import { toWireText } from "../protocol/text.js";
import type { Notify } from "../notice.js";
import type { Channel } from "./exchange.js";

const RETRY_MS = 250;

/**
 * The exchange publishes twice a second, and hears its own messages, so neither connection is ever
 * quiet for long. Silence is counted in checks, so that a pause of our own is not blamed on Redis.
 */
const CHECK_MS = 250;
const SILENCE_MS = 3000;
/** Short enough to ask another Sentinel within one attempt. */
const SENTINEL_TIMEOUT_MS = 1500;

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
  readonly publisher: Redis;
  readonly subscriber: Redis;
  isOpen: boolean;
  bytesInFlight: number;
  messagesInFlight: number;
  unansweredMs: number;
  unheardMs: number;
}

function clientOptions({ url, ca }: RedisSettings, attempt: number): RedisOptions {
  const { addresses, credentials, sentinel, isTls } = url;
  const common: RedisOptions = {
    ...credentials,
    connectionName: "stickd",
    lazyConnect: true,
    retryStrategy: null,
    enableOfflineQueue: false,
    disconnectTimeout: 0,
    disableClientInfo: true,
    maintNotifications: "disabled",
    // It makes sure that the server which a Sentinel names is still the master.
    enableReadyCheck: sentinel !== undefined,
  };
  if (!sentinel) {
    const [{ host, port }] = addresses;
    const servername = isIP(host) ? undefined : host;
    return { ...common, host, port, tls: isTls ? { ca, servername } : undefined };
  }
  const first = attempt % addresses.length;
  return {
    ...common,
    name: sentinel.master,
    sentinels: [...addresses.slice(first), ...addresses.slice(0, first)],
    sentinelUsername: sentinel.credentials.username,
    sentinelPassword: sentinel.credentials.password,
    sentinelRetryStrategy: () => null,
    sentinelReconnectStrategy: () => SENTINEL_TIMEOUT_MS,
    sentinelCommandTimeout: SENTINEL_TIMEOUT_MS,
    updateSentinels: false,
    failoverDetector: true,
    ...(isTls && { enableTLSForSentinelMode: true, tls: { ca }, sentinelTLS: { ca } }),
  };
}

export class RedisChannel implements Channel {
  /** Without users and passwords. */
  readonly url: string;
  readonly name: string;
  /** It is `up` once Redis has taken a message, which a user without the right never achieves. */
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
    return this.session?.isOpen ?? false;
  }

  get isFull(): boolean {
    const { bytesInFlight = 0, messagesInFlight = 0 } = this.session ?? {};
    return bytesInFlight >= MAX_BYTES_IN_FLIGHT || messagesInFlight >= MAX_MESSAGES_IN_FLIGHT;
  }

  /** Returns at once, and keeps trying until `stop`. */
  start(): void {
    const attempt = this.attempts++;
    const [publisher, subscriber] = [0, 1].map(
      () => new Redis(clientOptions(this.settings, attempt)),
    );
    const counts = { bytesInFlight: 0, messagesInFlight: 0, unansweredMs: 0, unheardMs: 0 };
    const session = { publisher, subscriber, isOpen: false, ...counts };
    this.session = session;
    this.timer = setInterval(() => this.check(session), CHECK_MS);
    for (const client of [publisher, subscriber]) {
      client.on("error", (error) => this.fail(session, error));
      client.on("end", () => this.fail(session, new Error("the connection was closed")));
    }
    subscriber.on("messageBuffer", (_: Buffer, bytes: Buffer) => {
      if (session !== this.session) return;
      session.unheardMs = 0;
      this.listener.message(bytes);
    });
    this.open(session).catch((error: unknown) => this.fail(session, error));
  }

  stop(): void {
    const { session } = this;
    this.session = undefined;
    clearTimeout(this.timer);
    session?.publisher.disconnect();
    session?.subscriber.disconnect();
  }

  send(message: Buffer): void {
    const { session } = this;
    if (!session?.isOpen) return;
    session.bytesInFlight += message.length;
    session.messagesInFlight++;
    session.publisher.publish(this.name, message).then(
      () => this.taken(session, message.length),
      (error: unknown) => this.fail(session, error),
    );
  }

  private async open(session: Session): Promise<void> {
    await Promise.all([session.publisher.connect(), session.subscriber.connect()]);
    await session.subscriber.subscribe(this.name);
    session.isOpen = true;
    session.unansweredMs = session.unheardMs = 0;
    this.listener.writable();
  }

  private taken(session: Session, sizeBytes: number): void {
    if (session !== this.session) return;
    const wasFull = this.isFull;
    session.bytesInFlight -= sizeBytes;
    session.messagesInFlight--;
    session.unansweredMs = 0;
    if (wasFull) this.listener.writable();
    if (this.state === "up") return;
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
    const { message, code } = error as NodeJS.ErrnoException;
    const { credentials, sentinel } = this.settings.url;
    let text = (message || (code ?? "unknown error")).replace(/, with args.*/s, "");
    for (const password of [credentials.password, sentinel?.credentials.password]) {
      if (password) text = text.replaceAll(password, "***");
    }
    return toWireText(text);
  }
}
