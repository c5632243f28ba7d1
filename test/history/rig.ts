// History beside one real engine and model nodes, on a virtual clock that starts at `START_MS`.
import { describeHistory, type HistoryQuestion } from "../../src/admin/history.js";
import { History } from "../../src/history/history.js";
import { DAY_MS, MINUTE_MS } from "../../src/history/tiers.js";
import type { Notice } from "../../src/notice.js";
import type { EngineOptions } from "../../src/sync/fleet/options.js";
import { Door } from "../../src/sync/index.js";
import type { TableConfig } from "../simulation/stick-table.js";
import { World, type Sidecar } from "../simulation/world.js";
import type { Scope } from "../support/index.js";
import { LOCAL, pair } from "../sync/fleet.js";

export const START_MS = Date.UTC(2030, 0, 10, 12);
export const RATE = "http_req_rate";
export const STORE = `conn_cur ${RATE}(1000)`;

export interface RigOptions {
  dataDir?: string;
  startMs?: number;
  tables?: TableConfig[];
  nodes?: number;
  engine?: Partial<EngineOptions>;
  maxBytes?: number;
}

/** The sidecar must have no tables yet. */
export async function attach(scope: Scope, world: World, sidecar: Sidecar, options: RigOptions) {
  const dataDir = options.dataDir ?? (await scope.tempDir());
  const notices: Notice[] = [];
  const clock = { offsetMs: options.startMs ?? START_MS };
  const wallMs = () => clock.offsetMs + world.clock.nowMs;
  const history = new History(sidecar.engine, dataDir, (notice) => notices.push(notice), {
    wallMs,
    maxBytes: options.maxBytes,
  });
  await history.start(sidecar.now);
  scope.defer(() => history.stop());
  const ask = (question: Partial<HistoryQuestion> = {}) =>
    describeHistory(new Door(sidecar.engine), history, "t.clust", { sinceMs: DAY_MS, ...question });
  /** Resolves once all is stored. */
  const tick = async () => {
    for (let round = 0; round < 2; round++) {
      await history.tick();
      await history.saved();
    }
  };
  return {
    dataDir,
    history,
    clock,
    wallMs,
    ask,
    tick,
    codes: () => notices.map(({ code }) => code),
    latest: async (field?: string) => (await ask({ field })).buckets.at(-1)!,
    async nextMinute() {
      world.clock.advance(MINUTE_MS - (wallMs() % MINUTE_MS));
      await tick();
    },
  };
}

export async function rig(scope: Scope, options: RigOptions = {}) {
  const { tables = pair(STORE), nodes: count = 2 } = options;
  const world = new World();
  const sidecar = world.addSidecar(options.engine);
  const attached = await attach(scope, world, sidecar, options);
  const nodes = Array.from({ length: count }, () => world.addNode(tables));
  world.settle();
  const wait = (spanMs = 5) => world.clock.advance(spanMs);
  return {
    ...attached,
    world,
    sidecar,
    nodes,
    wait,
    hit(key: string, requests: number, node = 0) {
      nodes[node].track(LOCAL, key, { [RATE]: requests });
      wait();
    },
  };
}
