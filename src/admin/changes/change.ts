/** What is recorded of an operator's change. Names and keys have the escapes of `show table`. */
import { z } from "zod";
import { isReason, REASON_RULE, VIAS } from "./origin.js";

const printable = z.string().regex(/^[ -~]*$/);

export const reasonText = z.string().refine(isReason, `expected ${REASON_RULE}`);

export const recordedChange = z.object({
  time: z.iso.datetime(),
  via: z.enum(VIAS),
  command: z.enum(["set", "clear", "import", "forget"]),
  tables: z.array(printable).describe("The first 20."),
  key: printable.optional().describe("If the change named one, and it may be stored."),
  isWholeTable: z.literal(true).optional(),
  peer: printable.optional(),
  filters: z.array(printable).optional(),
  data: z.record(printable, printable).optional(),
  expireMs: z.number().optional(),
  entries: z.int().min(0).optional().describe("How many were set, removed or imported."),
  reason: reasonText.optional(),
});

export type RecordedChange = z.output<typeof recordedChange>;
