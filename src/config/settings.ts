/**
 * Stacks the sources of settings: flags, then `STICKD_*` variables, then the YAML file, then
 * haproxy.cfg, then the defaults. The first that has a setting gives all of it, even of a list;
 * only the lists of haproxy.cfg are added to the user's.
 */
import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { Notify } from "../notice.js";
import { defaultDataDir } from "./data-dir.js";
import { haproxySource } from "./from-haproxy.js";
import { findConflict, findExposure } from "./rules.js";
import { ALL_SETTINGS, type Values } from "./schema.js";
import {
  defaultSource,
  environmentSource,
  flagSource,
  SettingsError,
  type Source,
} from "./sources.js";
import { kebabCase } from "./values.js";
import { yamlSource } from "./yaml-file.js";

export { SettingsError };

export type Settings = Values & { readonly dataDir: string };

/** By their camel-case names, and only those that were given. */
export type Flags = Readonly<Record<string, unknown> & { config?: string }>;

function stack(sources: readonly Source[]): Values {
  return Object.assign({}, ...sources.map(({ values }) => values).reverse()) as Values;
}

/** Puts the items of `extra` after those that `sources` give, where the earlier item wins. */
function appended(
  key: "peer" | "pair" | "tables",
  sources: readonly Source[],
  extra: Source,
): Source {
  const first = sources.find(({ values }) => key in values) ?? extra;
  const items = first === extra ? [] : (first.values[key] ?? []);
  return {
    values: { [key]: [...items, ...(extra.values[key] ?? [])] },
    locate: ([, index]) =>
      Number(index) < items.length
        ? first.locate([key, index])
        : extra.locate([key, Number(index) - items.length]),
  };
}

function checkRules(values: Values, sources: readonly Source[]): void {
  const conflict = findConflict(values);
  if (!conflict) return;
  const { key, index = 0, message } = conflict;
  const where = sources.find((source) => key in source.values)?.locate([kebabCase(key), index]);
  throw new SettingsError(`${where}: ${message}`);
}

/** Reads the files anew on each call. A `SettingsError` says where the bad value was written. */
export async function loadSettings(
  { config, ...flags }: Flags,
  env: NodeJS.ProcessEnv,
  notify: Notify,
): Promise<Settings> {
  const file = config ?? (env.STICKD_CONFIG?.trim() || undefined);
  const given = [flagSource(flags), environmentSource(env, notify)];
  if (file !== undefined) given.push(await yamlSource(file));
  const defaults = defaultSource();
  let sources = [...given, defaults];
  if (stack(sources).haproxyCfg.length > 0) {
    const hasBind = given.some(({ values }) => values.bind);
    const extra = haproxySource(stack(sources), hasBind, env, notify);
    const lists = (["peer", "pair", "tables"] as const).map((key) => appended(key, given, extra));
    sources = [...lists, ...given, extra, defaults];
  }
  const values = stack(sources);
  checkRules(values, sources);
  return { ...values, dataDir: resolve(values.dataDir ?? defaultDataDir(env)) };
}

export interface Reload {
  /** What runs from now on. */
  readonly settings: Settings;
  /** The settings that have changed but keep their old value. */
  readonly needRestart: readonly string[];
}

export function planReload(running: Settings, wanted: Settings): Reload {
  const kept = ALL_SETTINGS.filter(
    ([key, { isReloaded }]) => !isReloaded && !isDeepStrictEqual(running[key], wanted[key]),
  ).map(([key]) => key);
  const settings = { ...wanted, ...Object.fromEntries(kept.map((key) => [key, running[key]])) };
  // The port stays where it is, whatever the new settings say.
  const exposure = findExposure(settings);
  if (exposure) throw new SettingsError(`the bind in use: ${exposure.message}`);
  return { settings, needRestart: kept.map(kebabCase) };
}
