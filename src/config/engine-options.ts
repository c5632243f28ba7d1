/** The settings, in the engine's terms. */
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../sync/options.js";
import type { Values } from "./schema.js";

export function engineOptions(values: Values): EngineOptions {
  return {
    pairs: values.pair,
    suffixes: { ...DEFAULT_ENGINE_OPTIONS.suffixes, ...values.suffixes },
    tables: values.tables,
    writeTo: values.writeTo ?? DEFAULT_ENGINE_OPTIONS.writeTo,
    relay: values.relay,
    maxEntries: values.maxEntries,
    forgetAfterMs: values.forgetAfter,
  };
}
