/** The answer of `GET /v1/status`. */
import { z } from "zod";
import { components } from "./schemas.js";

export const status = z.object({
  ok: z.boolean().describe("False if anything is wrong. The HTTP status is 200 either way."),
  summary: z.string(),
  problems: z.array(z.object({ code: z.string(), message: z.string(), fix: z.string() })),
  omitted: z.int().min(0).describe("Problems that are not listed, since their kind has many."),
});

components.add(status, { id: "Status" });
