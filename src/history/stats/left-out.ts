import type { Notice } from "../../notice.js";
import { MAX_STATS_KEY_BYTES } from "../../protocol/stats.js";

const REASONS = {
  name: `a key holds a NUL, or is over ${MAX_STATS_KEY_BYTES} bytes`,
  number: "the limit on keys is reached",
};

export function leftOut(table: string, why: keyof typeof REASONS): Notice {
  return {
    level: "warn",
    code: "STATS_LEFT_OUT",
    message: "some of a table's keys are left out of stickd.stats",
    fields: { table, reason: REASONS[why] },
  };
}
