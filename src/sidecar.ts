/** Wires the parts of a running stickd together, and stops them in reverse order. */
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createHttpServer } from "./admin/http.js";
import { formatAddress } from "./config/address.js";
import type { Settings } from "./config/settings.js";
import { Network } from "./peers/network.js";
import { toWireText } from "./protocol/text.js";
import { listen, prepareDataDir } from "./startup.js";
import { Engine } from "./sync/engine.js";
import type { Notify } from "./sync/notice.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "./sync/options.js";

export interface Sidecar {
  stop(): Promise<void>;
}

/** Clients choose the keys, so they must not be able to guess the hash's seed. */
function secureRandom(): number {
  return randomBytes(6).readUIntBE(0, 6) / 2 ** 48;
}

function engineOptions(settings: Settings): EngineOptions {
  return {
    ...DEFAULT_ENGINE_OPTIONS,
    pairs: settings.pair,
    writeTo: settings.writeTo ?? DEFAULT_ENGINE_OPTIONS.writeTo,
    relay: settings.relay,
    maxEntries: settings.maxEntries,
    forgetAfterMs: settings.forgetAfter,
  };
}

/** Resolves once peers can connect. After a `StartupError` nothing is left open. */
export async function startSidecar(settings: Settings, notify: Notify): Promise<Sidecar> {
  await prepareDataDir(settings.dataDir);
  const engine = new Engine(engineOptions(settings), notify, secureRandom);
  const network = new Network({ name: settings.name, peers: settings.peer }, engine, notify);
  let isReady = false;
  const http = createHttpServer(() => isReady);

  async function stop(): Promise<void> {
    isReady = false;
    await network.stop();
    const closed = once(http.close(), "close");
    http.closeAllConnections();
    await closed;
  }

  try {
    const httpAddress = await listen(http, settings.http, "--http", notify);
    const bind = await network.start(settings.bind);
    isReady = true;
    const fields = {
      peerName: settings.name,
      bind: formatAddress(bind),
      http: formatAddress(httpAddress),
      dataDir: toWireText(settings.dataDir),
    };
    notify({ level: "info", code: "READY", message: "stickd is ready", fields });
  } catch (error) {
    await stop();
    throw error;
  }
  return { stop };
}
