/** Reads the URL of `--redis`. It may hold passwords, so no error repeats a part of it. */
import { formatAddress, parseAddress, type Address } from "../peers/address.js";

export interface Credentials {
  readonly username?: string;
  readonly password?: string;
}

export interface SentinelGroup {
  readonly master: string;
  readonly credentials: Credentials;
}

export interface RedisUrl {
  readonly isTls: boolean;
  /** The server, or the Sentinels. None with a `socketPath`. */
  readonly addresses: readonly Address[];
  readonly socketPath?: string;
  readonly credentials: Credentials;
  readonly database: number;
  readonly sentinel?: SentinelGroup;
  /** The certificate that we show. The two may be one file. */
  readonly client?: { readonly certFile: string; readonly keyFile: string };
}

const REDIS_PORT = 6379;
const SENTINEL_PORT = 26379;

const URL_FORM =
  /^(?:redis|valkey)(s?)(\+sentinel)?:\/\/(?:([^/?#]*)@)?([^/?#@]+)(?:\/([^/?#@]*))?(?:\?([^#]*))?$/i;
const SOCKET_FORM =
  /^(?:(?:redis|valkey)\+)?unix:\/\/(?:([^/?#]*)@)?(\/[^?#]+)(?:\?db=(\d{1,5}))?$/i;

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

/** Fails for a name that is unknown, repeated or without a value. Values stay encoded. */
function readQuery(text: string, names: readonly string[]): Map<string, string> | undefined {
  const query = new Map<string, string>();
  for (const part of text ? text.split("&") : []) {
    const [, name = "", value = ""] = /^([^=]+)=(.+)$/s.exec(part) ?? [];
    if (!names.includes(name) || query.has(name)) return undefined;
    query.set(name, value);
  }
  return query;
}

/** Paths are shown, so a password's tail or a pasted key must not pass for one. */
function readPath(text = ""): string | undefined {
  const path = decodeURIComponent(text);
  return /^\/\P{Cc}+$/u.test(path) && !text.includes("@") ? path : undefined;
}

function readSocketUrl(text: string): RedisUrl | undefined {
  const [user, path, database = "0"]: (string | undefined)[] =
    SOCKET_FORM.exec(text)?.slice(1) ?? [];
  const socketPath = readPath(path);
  if (!socketPath) return undefined;
  const credentials = readCredentials(user);
  return { isTls: false, addresses: [], socketPath, credentials, database: Number(database) };
}

function read(text: string): RedisUrl | undefined {
  const parts = URL_FORM.exec(text);
  if (!parts) return readSocketUrl(text);
  const [tls, isSentinel, user, hosts = "", path = "", queryText = ""]: (string | undefined)[] =
    parts.slice(1);
  const addresses = readAddresses(hosts, isSentinel ? SENTINEL_PORT : REDIS_PORT);
  const names = [...(tls ? ["cert", "key"] : []), ...(isSentinel ? ["sentinel-auth"] : [])];
  const query = readQuery(queryText, names);
  if (!addresses || !query) return undefined;
  const certFile = readPath(query.get("cert"));
  const keyFile = readPath(query.get("key") ?? query.get("cert"));
  const client = certFile && keyFile ? { certFile, keyFile } : undefined;
  if (!client && (query.has("cert") || query.has("key"))) return undefined;
  const common = { isTls: Boolean(tls), addresses, credentials: readCredentials(user), client };
  if (!isSentinel) {
    const isGood = addresses.length === 1 && /^\d{0,5}$/.test(path);
    return isGood ? { ...common, database: Number(path) } : undefined;
  }
  const master = decode(path);
  if (!master) return undefined;
  const credentials = readCredentials(query.get("sentinel-auth"));
  return { ...common, database: 0, sentinel: { master, credentials } };
}

export function parseRedisUrl(text: string): RedisUrl | undefined {
  try {
    return read(text);
  } catch (error) {
    if (error instanceof URIError) return undefined;
    throw error;
  }
}

/** Without users, passwords and certificates. */
export function formatRedisUrl(url: RedisUrl): string {
  const { isTls, addresses, socketPath, database, sentinel } = url;
  if (socketPath) {
    const path = socketPath.split("/").map(encodeURIComponent).join("/");
    return `redis+unix://${path}${database ? `?db=${database}` : ""}`;
  }
  const scheme = `redis${isTls ? "s" : ""}${sentinel ? "+sentinel" : ""}`;
  const path = sentinel ? encodeURIComponent(sentinel.master) : database;
  return `${scheme}://${addresses.map(formatAddress).join()}${path ? `/${path}` : ""}`;
}
