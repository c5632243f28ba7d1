/** Wires the parts of a running stickd together, and stops them in reverse order. */
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createHttpServer } from "./admin/http.js";
import { formatAddress } from "./config/address.js";
import type { Settings } from "./config/settings.js";
import { Network } from "./peers/network.js";
import { toWireText } from "./protocol/text.js";
import { listen, prepareDataDir, StartupError, startupError } from "./startup.js";
import { systemClock } from "./storage/clock.js";
import { realDisk } from "./storage/disk.js";
import { NewerFormatError } from "./storage/load.js";
import { lockFolder } from "./storage/lock.js";
import { Storage } from "./storage/storage.js";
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

/** Long enough to sync many updates at once, and well within the second that a node waits at most. */
const COMMIT_INTERVAL_MS = 100;

type Undo = () => unknown;

async function openStorage(
  engine: Engine,
  dataDir: string,
  notify: Notify,
  undo: Undo[],
): Promise<Storage> {
  const what = `cannot use the folder ${dataDir} (--data-dir)`;
  try {
    const lock = await lockFolder(dataDir);
    if (!lock) throw new Error("another stickd is running on it");
    undo.push(() => lock.release());
    const storage = await Storage.open(engine, realDisk(dataDir), systemClock(), notify);
    undo.push(() => storage.close());
    return storage;
  } catch (error) {
    throw error instanceof NewerFormatError
      ? new StartupError(error.message)
      : startupError(what, error);
  }
}

/** Returns a function that stops it. */
function commitRegularly(storage: Storage, network: Network): Undo {
  let isCommitting = false;
  const timer = setInterval(() => {
    if (isCommitting) return;
    isCommitting = true;
    void storage.commit().then(() => {
      isCommitting = false;
      network.wake();
    });
  }, COMMIT_INTERVAL_MS);
  return () => clearInterval(timer);
}

/** Resolves once peers can connect. After a `StartupError` nothing is left open. */
export async function startSidecar(settings: Settings, notify: Notify): Promise<Sidecar> {
  const undo: Undo[] = [];
  let isReady = false;

  async function stop(): Promise<void> {
    isReady = false;
    for (const step of undo.splice(0).reverse()) await step();
  }

  try {
    await prepareDataDir(settings.dataDir);
    const http = createHttpServer(() => isReady);
    const httpAddress = await listen(http, settings.http, "--http", notify);
    undo.push(() => {
      const closed = once(http.close(), "close");
      http.closeAllConnections();
      return closed;
    });
    const engine = new Engine(engineOptions(settings), notify, secureRandom);
    const storage = await openStorage(engine, settings.dataDir, notify, undo);
    const options = { name: settings.name, peers: settings.peer, allow: [], maxConnections: 4096 };
    const network = new Network(options, engine, notify, storage.now);
    undo.push(() => network.stop());
    const bind = await network.start(settings.bind);
    undo.push(commitRegularly(storage, network));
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
