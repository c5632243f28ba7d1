/** Turns the settings into a site. A sidecar that works alone never loads the Redis client. */
import type { Settings } from "../config/settings.js";
import { readCertificates } from "../peers/tls.js";
import { StartupError } from "../startup.js";
import { realDisk } from "../storage/disk.js";
import type { Engine } from "../sync/index.js";
import type { Notify } from "../notice.js";
import { IdentityFile } from "./identity.js";
import { loadRedisTls } from "./redis-tls.js";
import type { Site } from "./site.js";

/** Node would cut a longer one short, and dial what is left. */
const MAX_SOCKET_PATH_BYTES = process.platform === "linux" ? 107 : 103;

/** `now` is the engine's clock. The site is not started. */
export async function joinSites(
  { redis: url, redisPrefix: prefix, redisCa, dataDir, name }: Settings,
  engine: Engine,
  now: () => number,
  notify: Notify,
): Promise<Site | undefined> {
  if (!url) return undefined;
  const ca = redisCa ? readCertificates(redisCa, "--redis-ca").map(String) : undefined;
  // Files that cannot serve stop the start, while the operator is looking.
  loadRedisTls(url, ca);
  if (Buffer.byteLength(url.socketPath ?? "") > MAX_SOCKET_PATH_BYTES) {
    throw new StartupError(`the socket's path in --redis is over ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  const { Site } = await import("./site.js");
  const file = await IdentityFile.open(realDisk(dataDir), name, now(), Date.now());
  return new Site({ url, prefix, ca }, engine, file, now, notify);
}
