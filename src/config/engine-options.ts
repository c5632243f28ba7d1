/** The settings, in the engine's terms. */
import { totalmem } from "node:os";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../sync/index.js";
import type { Values } from "./schema.js";

/** Without a limit, a control group reports 0 or a huge number. */
function availableBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

export function engineOptions(values: Values): EngineOptions {
  return {
    pairs: values.pair,
    suffixes: { ...DEFAULT_ENGINE_OPTIONS.suffixes, ...values.suffixes },
    tables: values.tables,
    writeTo: values.writeTo ?? DEFAULT_ENGINE_OPTIONS.writeTo,
    relay: values.relay,
    maxEntries: values.maxEntries,
    maxMemoryBytes: values.maxMemory ?? Math.floor(availableBytes() / 2),
    forgetAfterMs: values.forgetAfter,
    keepCounts: values.keepCounts,
  };
}
