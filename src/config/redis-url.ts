/** Reads the URL of `--redis`. It may hold passwords, so nothing here ever repeats a part of it. */
import { formatAddress, parseAddress, type Address } from "../peers/address.js";

export interface Credentials {
  readonly username?: string;
  readonly password?: string;
}

export interface RedisUrl {
  readonly isTls: boolean;
  /** The server, or the Sentinels. */
  readonly addresses: readonly Address[];
  readonly credentials: Credentials;
  readonly database: number;
  readonly sentinel?: { readonly master: string; readonly credentials: Credentials };
}

const REDIS_PORT = 6379;
const SENTINEL_PORT = 26379;

const URL_FORM =
  /^(?:redis|valkey)(s?)(\+sentinel)?:\/\/(?:([^/?#]*)@)?([^/?#@]+)(?:\/([^/?#@]*))?(?:\?([^#]*))?$/i;

function decode(text: string | undefined): string | undefined {
  return text ? decodeURIComponent(text) : undefined;
}

/** A lone word is the password, as it is for redis-cli. */
function readCredentials(text = ""): Credentials {
  const colon = text.indexOf(":");
  return {
    username: decode(text.slice(0, Math.max(0, colon))),
    password: decode(text.slice(colon + 1)),
  };
}

function readAddresses(text: string, defaultPort: number): Address[] | undefined {
  const addresses = text.split(",").map((one) => {
    if (!/^([\w.-]+|\[[\da-f:.]+\])(:[1-9]\d*)?$/i.test(one)) return undefined;
    return parseAddress(/:\d+$/.test(one) ? one : `${one}:${defaultPort}`);
  });
  return addresses.every((address) => address !== undefined) ? addresses : undefined;
}

function read(text: string): RedisUrl | undefined {
  const parts = URL_FORM.exec(text);
  if (!parts) return undefined;
  const [tls, isSentinel, user, hosts = "", path = "", query = ""]: (string | undefined)[] =
    parts.slice(1);
  const addresses = readAddresses(hosts, isSentinel ? SENTINEL_PORT : REDIS_PORT);
  if (!addresses) return undefined;
  const common = { isTls: Boolean(tls), addresses, credentials: readCredentials(user) };
  if (!isSentinel) {
    const isGood = addresses.length === 1 && /^\d{0,5}$/.test(path) && !query;
    return isGood ? { ...common, database: Number(path) } : undefined;
  }
  const master = decode(path);
  const auth = /^(?:sentinel-auth=([^&]+))?$/.exec(query);
  if (!master || !auth) return undefined;
  return { ...common, database: 0, sentinel: { master, credentials: readCredentials(auth[1]) } };
}

export function parseRedisUrl(text: string): RedisUrl | undefined {
  try {
    return read(text);
  } catch (error) {
    if (error instanceof URIError) return undefined;
    throw error;
  }
}

/** Without users and passwords. */
export function formatRedisUrl({ isTls, addresses, database, sentinel }: RedisUrl): string {
  const scheme = `redis${isTls ? "s" : ""}${sentinel ? "+sentinel" : ""}`;
  const path = sentinel ? encodeURIComponent(sentinel.master) : database;
  return `${scheme}://${addresses.map(formatAddress).join()}${path ? `/${path}` : ""}`;
}
