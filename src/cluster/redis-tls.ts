/** What a `rediss://` connection trusts and shows. */
import { createSecureContext, type SecureContext } from "node:tls";
import type { RedisUrl } from "../config/redis-url.js";
import { readKeyPair } from "../peers/tls.js";
import { startupError } from "../startup.js";

/** Reads the client's certificate anew, so that a renewed one is shown. Throws a `StartupError`. */
export function loadRedisTls(
  { isTls, client }: RedisUrl,
  ca?: string[],
): SecureContext | undefined {
  if (!isTls) return undefined;
  if (!client) return createSecureContext({ ca });
  const { certFile, keyFile } = client;
  const pair = readKeyPair(certFile, "cert in --redis", keyFile, "key in --redis");
  try {
    return createSecureContext({ ca, ...pair });
  } catch (error) {
    throw startupError(`cannot use ${certFile} (cert in --redis)`, error);
  }
}
