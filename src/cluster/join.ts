/** Turns the settings into a site. A sidecar that works alone never loads the Redis client. */
import type { Settings } from "../config/settings.js";
import { readCertificates } from "../peers/tls.js";
import { realDisk } from "../storage/disk.js";
import type { Engine } from "../sync/index.js";
import type { Notify } from "../notice.js";
import { IdentityFile } from "./identity.js";
import type { Site } from "./site.js";

/** `now` is the engine's clock. The site is not started. */
export async function joinSites(
  { redis: url, redisPrefix: prefix, redisCa, dataDir, name }: Settings,
  engine: Engine,
  now: () => number,
  notify: Notify,
): Promise<Site | undefined> {
  if (!url) return undefined;
  const ca = redisCa ? readCertificates(redisCa, "--redis-ca").map(String) : undefined;
  const { Site } = await import("./site.js");
  const file = await IdentityFile.open(realDisk(dataDir), name, now(), Date.now());
  return new Site({ url, prefix, ca }, engine, file, now, notify);
}
