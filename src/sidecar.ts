/** Wires the parts of a running stickd together, and stops them in reverse order. */
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createApi, type ApiState } from "./admin/api/api.js";
import { loadTokens } from "./admin/api/token.js";
import { Logbook } from "./admin/changes/logbook.js";
import { Commands } from "./admin/commands.js";
import { createHttpServer } from "./admin/http.js";
import { limitNotice } from "./admin/limits.js";
import { Metrics, type LogStats } from "./admin/metrics/metrics.js";
import { openAdminSocket } from "./admin/socket/server.js";
import { transferHandlers } from "./admin/transfer/handlers.js";
import { onEveryBeat } from "./beat.js";
import { joinSites } from "./cluster/join.js";
import { History } from "./history/history.js";
import { formatAddress, type Address } from "./peers/address.js";
import { engineOptions } from "./config/engine-options.js";
import { networkOptions } from "./config/network-options.js";
import type { Settings } from "./config/settings.js";
import { feedStats } from "./history/stats/feed.js";
import { Stats } from "./history/stats/stats.js";
import { Network } from "./peers/network.js";
import { Pacer } from "./peers/pacer.js";
import { toWireText } from "./protocol/text.js";
import { listen, prepareDataDir, StartupError, startupError } from "./startup.js";
import { systemClock } from "./storage/clock.js";
import { realDisk } from "./storage/disk.js";
import { NewerFormatError } from "./storage/load.js";
import { lockFolder } from "./storage/lock.js";
import { Storage } from "./storage/storage.js";
import { Engine, StatsDoor } from "./sync/index.js";
import type { Notice, Notify } from "./notice.js";

export interface Sidecar {
  readonly settings: Settings;
  readonly commands: Commands;
  /** As bound. */
  readonly address: Address;
  readonly httpAddress: Address;
  /** Applies the peers, admission, certificates and tokens. After a `StartupError` nothing has changed. */
  reconfigure(settings: Settings): void;
  stop(): Promise<void>;
}

/** Clients choose the keys, so they must not be able to guess the hash's seed. */
function secureRandom(): number {
  return randomBytes(6).readUIntBE(0, 6) / 2 ** 48;
}

/** Who may connect, as fields for the log. */
export function admission({ peer, allow, tlsCert, tlsCa }: Settings): Notice["fields"] {
  const dialled = peer.flatMap(({ name, address }) =>
    address ? [`${name}=${formatAddress(address)}`] : [],
  );
  return {
    admits: [...new Set(peer.map(({ name }) => name))].join(" ") || "any name",
    from: allow.map(({ text }) => text).join(" ") || "any address",
    dials: dialled.join(" ") || "nobody",
    tls: tlsCa ? "mutual" : tlsCert ? "on" : "off",
  };
}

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

/** A beat is long enough to sync many updates at once, and well within the second that a node waits. */
function commitRegularly(storage: Storage, network: Network): Undo {
  let isCommitting = false;
  return onEveryBeat(() => {
    if (isCommitting) return;
    isCommitting = true;
    void storage.commit().then(() => {
      isCommitting = false;
      network.wake();
    });
  });
}

/** A `daemon` has the process to itself. Resolves once peers can connect. After a `StartupError` nothing is left open. */
export async function startSidecar(
  settings: Settings,
  notify: Notify,
  daemon?: { readonly log: LogStats },
): Promise<Sidecar> {
  const undo: Undo[] = [];
  let isReady = false;

  async function stop(): Promise<void> {
    isReady = false;
    for (const step of undo.splice(0).reverse()) await step();
  }

  try {
    const options = networkOptions(settings);
    let token = loadTokens(settings);
    const denials = { UNAUTHORIZED: 0, READ_ONLY: 0 };
    const api = (): ApiState => ({ token, commands: isReady ? commands : undefined });
    await prepareDataDir(settings.dataDir);
    const scrape = (withKeys: boolean): Promise<string> | undefined =>
      isReady ? metrics.scrape(withKeys) : undefined;
    const engine = new Engine(engineOptions(settings), notify, secureRandom);
    // The engine's own `notify` counts, and keeps a caller from flooding the log.
    const http = createHttpServer(() => isReady, scrape, createApi(api, engine.notify, denials));
    http.on("drop", () => engine.notify(limitNotice("httpConnections")));
    const httpAddress = await listen(http, settings.http, "--http", notify);
    undo.push(() => {
      const closed = once(http.close(), "close");
      http.closeAllConnections();
      return closed;
    });
    // It has to see each table being made, also those from the disk.
    const history = settings.history ? new History(engine, settings.dataDir, notify) : undefined;
    const storage = await openStorage(engine, settings.dataDir, notify, undo);
    await history?.start(storage.now);
    undo.push(() => history?.stop());
    const site = await joinSites(settings, engine, storage.now, notify);
    undo.push(() => site?.stop());
    const network = new Network(
      options,
      site ?? engine,
      notify,
      storage.now,
      new Pacer(daemon !== undefined),
    );
    engine.onForgotten = (name) => network.forget(name);
    undo.push(() => network.stop());
    const logbook = await Logbook.open(settings.dataDir, notify);
    undo.push(() => logbook.close());
    const commands = new Commands({ engine, network, storage, settings, site, logbook, history });
    const handlers = transferHandlers(commands.running);
    undo.push(await openAdminSocket(settings.dataDir, commands, engine.notify, handlers));
    const metrics = new Metrics(
      { engine, network, storage, commands, settings, site, denials, log: daemon?.log },
      notify,
    );
    undo.push(() => metrics.stop());
    const bind = await network.start(settings.bind);
    site?.start(() => network.wake());
    undo.push(commitRegularly(storage, network));
    const stats = new Stats(new StatsDoor(engine), history, engine.notify, () => network.wake());
    undo.push(feedStats(stats, storage.now));
    isReady = true;
    const fields = {
      peerName: settings.name,
      bind: formatAddress(bind),
      http: formatAddress(httpAddress),
      dataDir: toWireText(settings.dataDir),
      ...admission(settings),
    };
    notify({ level: "info", code: "READY", message: "stickd is ready", fields });
    const sidecar = {
      settings,
      commands,
      address: bind,
      httpAddress,
      reconfigure(next: Settings): void {
        const nextToken = loadTokens(next);
        network.reconfigure(networkOptions(next));
        token = nextToken;
        sidecar.settings = next;
      },
      stop,
    };
    return sidecar;
  } catch (error) {
    await stop();
    throw error;
  }
}
