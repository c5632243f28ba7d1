// The tables of the fleet whose data is in fixtures/a9ee583.
import type { Config } from "../support/haproxy.js";
import { lookupRules } from "../support/lookup.js";

/** Each table exists twice: as `timed_NAME` with an `expire`, and as `lasting_NAME` without. */
export const KINDS = ["timed", "lasting"] as const;

const PAIR = "type string len 16 size 1k store gpt0,http_req_cnt,http_req_rate(1h)";
const SHAPES = {
  bans: "type ip size 1k store gpt0",
  wiped: "type string len 16 size 1k store gpt0",
  "users.local": PAIR,
  "users.clust": PAIR,
  "quota.local": PAIR,
  "quota.clust": PAIR,
};

export const TABLES = KINDS.flatMap((kind) => Object.keys(SHAPES).map((name) => `${kind}_${name}`));

export const CONFIG: Config = {
  tables: Object.entries(SHAPES)
    .map(
      ([name, shape]) => `table timed_${name} ${shape} expire 1d\ntable lasting_${name} ${shape}`,
    )
    .join("\n"),
  rules: lookupRules(TABLES, ["gpt0", "http_req_cnt"]),
};
