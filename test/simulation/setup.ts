/** The tables of the long simulations, and what the ledger follows of them. */
import type { WriteTo } from "../../src/sync/fleet/options.js";
import type { Dice } from "./clock.js";
import type { Subject } from "./ledger/subject.js";
import { table, type TableConfig } from "./stick-table.js";
import type { NodeOptions } from "./world.js";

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

export const STEM = "/lasting";
export const LOCAL = `${STEM}.local`;
export const CLUSTER = `${STEM}.clust`;
export const SHARED = "/bans";

export const WRITE_TO = ["undeclared", "native", "emulate"] as const;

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

export function subjectsFor(writeTo: WriteTo): Subject[] {
  const common = { keys: KEYS, expireMs: STEMS[STEM].expireMs };
  const copies = [CLUSTER, `${STEM}.others`, ...(writeTo === "undeclared" ? [] : [LOCAL])];
  const tags = ["gpt0", "gpt[0]", "gpt[1]", "server_id", "server_key"];
  return [
    { ...common, name: STEM, written: LOCAL, copies, tags, counter: "http_req_cnt" },
    { ...common, name: SHARED, written: SHARED, copies: [SHARED], tags: ["gpt0"] },
  ];
}

/** These tables are `recv-only`, which needs 3.2. */
export function someHaproxy(dice: Dice): Partial<NodeOptions> {
  return { version: dice.pick(["3.2", "3.4"] as const), readsFirst: dice.chance(0.5) };
}
