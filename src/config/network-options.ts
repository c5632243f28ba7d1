/** The settings, in the network's terms. Reads the certificates. */
import type { NetworkOptions } from "../peers/options.js";
import { loadTls, type TlsContext } from "../peers/tls.js";
import type { Values } from "./schema.js";

function tlsContext({ tlsCert, tlsKey, tlsCa, tlsVerifyName }: Values): TlsContext | undefined {
  if (tlsCert === undefined || tlsKey === undefined) return undefined;
  return loadTls({ certFile: tlsCert, keyFile: tlsKey, caFile: tlsCa, verifyName: tlsVerifyName });
}

export function networkOptions(values: Values): NetworkOptions {
  const { name, peer: peers, nodeName, allow, maxConnections, maxDelay: maxDelayMs } = values;
  return { name, peers, nodeName, allow, tls: tlsContext(values), maxConnections, maxDelayMs };
}
