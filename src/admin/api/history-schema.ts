/** The query and the answer of the history route. */
import { z } from "zod";
import { TOP_KEYS } from "../../history/bucket.js";
import * as question from "../../history/question.js";
import { STEPS } from "../../history/tiers.js";
import { components } from "./schemas.js";

const text = z.string();
const count = z.int().min(0);
const time = text.describe("ISO 8601, in UTC.");

function parsedBy(parse: (written: string) => number | undefined, rule: string): z.ZodType<number> {
  return text.transform(parse).pipe(z.number(`expected ${rule}`));
}

export const historyQuery = z.strictObject({
  since: parsedBy(question.parseSince, question.SINCE_RULE)
    .prefault(question.DEFAULT_SINCE)
    .describe("How far back, such as 90m, 12h or 30d."),
  field: text.optional().describe("By default the table's first rate, else conn_cur."),
  limit: parsedBy(question.parseLimit, question.LIMIT_RULE)
    .optional()
    .describe("A whole number. Counts the keys that were above it."),
  step: z.enum(STEPS).optional().describe("By default the finest that is kept for so long."),
  top: z.coerce
    .number()
    .int()
    .min(0)
    .max(TOP_KEYS)
    .default(TOP_KEYS)
    .describe("How many of each bucket's heaviest keys."),
});

const bucket = z.object({
  time: text.describe("Its start: ISO 8601, in UTC."),
  keys: count.describe("How many were active; of an hour or a day, in its busiest minute."),
  p50: count,
  p90: count,
  p99: count,
  max: count,
  top: z
    .array(z.object({ key: text, value: count }))
    .describe("The heaviest first. Empty after a week."),
  over: count
    .optional()
    .describe("Keys above the limit; of an hour or a day, in its worst minute."),
});

export const history = z.object({
  table: text,
  field: text,
  fields: z.array(text).describe("All that have history."),
  periodMs: count.optional().describe("Of a rate."),
  stepMs: count,
  from: time,
  to: time,
  buckets: z.array(bucket).describe("Oldest first. One in which stickd did not run is left out."),
  limit: z
    .object({
      value: count,
      countedAbove: count.describe("The value, or a round number at most 5% below it."),
      mostKeys: count.describe("The largest over of any bucket."),
      buckets: count.describe("How many had a key above the limit."),
      first: time.optional(),
      last: time.optional(),
    })
    .optional(),
});

components.add(history, { id: "History" });
