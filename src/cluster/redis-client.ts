/**
 * One connection to a Redis server or a Sentinel. ioredis speaks the protocol, over a socket of
 * ours: its own take neither our look-ups nor a server name for each Sentinel.
 */
import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls, type SecureContext } from "node:tls";
import { AbstractConnector, Redis } from "ioredis";
import type { Credentials } from "../config/redis-url.js";
import { lookupBy, resolver } from "../lookup.js";
import type { Address } from "../peers/address.js";

/** A server whose name has been looked up, so that deadlines from here on are the server's. */
export interface Route {
  readonly isTls: boolean;
  open(): Socket;
}

export async function routeTo({ host, port }: Address, tls?: SecureContext): Promise<Route> {
  const found = await resolver.find(host);
  const options = { host, port, lookup: lookupBy(() => Promise.resolve(found)) };
  if (!tls) return { isTls: false, open: () => connect(options) };
  const servername = isIP(host) ? undefined : host;
  return { isTls: true, open: () => connectTls({ ...options, servername, secureContext: tls }) };
}

export function routeToSocket(path: string): Route {
  return { isTls: false, open: () => connect(path) };
}

/** It connects when told to, and only once. It is closed when `signal` aborts. */
export function createClient(route: Route, credentials: Credentials, signal: AbortSignal): Redis {
  signal.throwIfAborted();
  class Connector extends AbstractConnector {
    constructor() {
      super(0);
    }

    connect(): Promise<Socket> {
      this.stream = route.open().on("error", (error) => (this.firstError ??= error));
      return Promise.resolve(this.stream);
    }
  }
  const client = new Redis({
    ...credentials,
    Connector,
    // It makes the password wait until the server is verified.
    tls: route.isTls ? {} : undefined,
    connectionName: "stickd",
    lazyConnect: true,
    retryStrategy: null,
    enableOfflineQueue: false,
    enableReadyCheck: false,
    disableClientInfo: true,
    maintNotifications: "disabled",
  });
  const close = (): void => client.disconnect();
  signal.addEventListener("abort", close);
  return client.once("end", () => signal.removeEventListener("abort", close));
}

/** Rejects with the first thing that goes wrong, which a failed command does not always tell. */
export function failureOf(client: Redis): Promise<never> {
  return new Promise((_, reject) => {
    client.on("error", reject).on("end", () => reject(new Error("the connection was closed")));
  });
}

export function reasonOf(error: unknown): string {
  const { message, code, reason } = error as NodeJS.ErrnoException & { reason?: string };
  // OpenSSL's own message is mostly a place in its source.
  if (reason && String(code).startsWith("ERR_SSL_")) return `TLS failed: ${reason}`;
  return message || (code ?? "unknown error");
}
