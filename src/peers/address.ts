/** TCP addresses as users write them and as logs show them. */
import { isIPv6 } from "node:net";

export interface Address {
  readonly host: string;
  readonly port: number;
}

export const ANY_HOST = "0.0.0.0";

/** `HOST:PORT` or `[IPV6]:PORT`. As in haproxy.cfg, `*` or no host means every IPv4 address. */
export function parseAddress(text: string): Address | undefined {
  const match = /^(.*):(\d{1,5})$/.exec(text);
  if (!match) return undefined;
  const [, written, digits] = match;
  const port = Number(digits);
  if (port > 65_535) return undefined;
  if (written === "" || written === "*") return { host: ANY_HOST, port };
  const unbracketed = written.replace(/^\[(.*)\]$/, "$1");
  if (isIPv6(unbracketed)) return { host: unbracketed, port };
  return /^[\w.-]+$/.test(written) ? { host: written, port } : undefined;
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}
