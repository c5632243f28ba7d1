/** The fleet of one simulated run: its tables, settings and links, drawn from the seed. */
import type { WriteTo } from "../../src/sync/fleet/options.js";
import { Dice } from "./clock.js";
import { table, type TableConfig } from "./stick-table.js";
import { World } from "./world.js";

export const KEYS = ["a", "b", "c", "a-longer-key"];
export const PERIOD_MS = 2000;
export const BRIEF_EXPIRE_MS = 8000;
export const MAX_DELAY_MS = 20;
export const MAX_STALL_MS = 200;

/** Summed tables. Entries of `/brief` and `/conns` come and go; those of `/lasting` outlive a run. */
export const STEMS = {
  "/brief": {
    store: `gpt0 http_req_cnt http_req_rate(${PERIOD_MS}) gpc_rate(2,${PERIOD_MS})`,
    expireMs: BRIEF_EXPIRE_MS,
  },
  "/conns": { store: "conn_cur", expireMs: 3000 },
  "/lasting": {
    store: "server_id server_key gpt0 gpt(2) gpc(2) http_req_cnt bytes_in_cnt",
    expireMs: 3_600_000,
  },
};

export const SHARED = "/bans";

export interface Setup {
  readonly world: World;
  readonly writeTo: WriteTo;
}

export function tablesFor(writeTo: WriteTo): TableConfig[] {
  const summed = Object.entries(STEMS).flatMap(([stem, { store, expireMs }]) => {
    const local = `${stem}.local`;
    const copy = { expireMs, isRecvOnly: true };
    return [
      table(local, store, { expireMs }),
      table(`${stem}.clust`, store, { ...copy, writeTo: writeTo === "native" ? local : undefined }),
      table(`${stem}.others`, store, copy),
    ];
  });
  return [...summed, table(SHARED, "gpt0 gpc0", { expireMs: 3_600_000 })];
}

export function setUp(seed: number): Setup {
  const dice = new Dice(seed);
  const world = new World(dice);
  const writeTo = dice.pick(["undeclared", "native", "emulate"] as const);
  world.addSidecar({ writeTo });
  for (let count = dice.between(2, 4); count > 0; count--) {
    const slowestMs = dice.pick([1, 5, MAX_DELAY_MS]);
    const tables = tablesFor(writeTo);
    world.addNode(dice.chance(0.5) ? tables : tables.toReversed(), {
      delayMs: () => dice.between(0, slowestMs),
      capacity: dice.pick([8, 1000]),
      firstId: dice.pick([0, 0, 2 ** 31 - 20, 2 ** 32 - 20]),
    });
  }
  return { world, writeTo };
}
