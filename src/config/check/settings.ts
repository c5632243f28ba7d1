/**
 * The settings that findings depend on, from the sources that `serve` reads and in its order. The rest,
 * such as the bind and the certificates, need not be right on the machine that runs a check.
 */
import { engineOptions } from "../engine-options.js";
import { findConflict } from "../rules.js";
import type { Values } from "../schema.js";
import type { Flags } from "../settings.js";
import { defaultSource, environmentSource, flagSource, SettingsError } from "../sources.js";
import { yamlSource } from "../yaml-file.js";
import type { CheckOptions } from "./check.js";

export const DEFAULT_SIDECARS = "stickd*";

export async function loadCheckOptions(
  { config, ...flags }: Flags,
  env: NodeJS.ProcessEnv,
): Promise<CheckOptions> {
  const file = config ?? (env.STICKD_CONFIG?.trim() || undefined);
  const defaults = defaultSource().values as Values;
  const given = {
    ...defaults,
    ...(file === undefined ? {} : (await yamlSource(file)).values),
    // Unknown variables are for `serve` to mention.
    ...environmentSource(env, () => undefined).values,
    ...flagSource(flags).values,
  };
  const { name, localpeer, pair, suffixes, tables, forgetAfter, keepCounts, haproxyCfg } = given;
  const values = { ...defaults, pair, suffixes, tables, forgetAfter, keepCounts };
  const conflict = findConflict(values);
  if (conflict) throw new SettingsError(conflict.message);
  return {
    engine: engineOptions(values),
    sidecars: [DEFAULT_SIDECARS, name],
    readsHaproxyCfg: haproxyCfg.length > 0,
    localPeer: localpeer && Buffer.from(localpeer, "latin1").toString(),
    version: given.haproxyVersion,
    env,
  };
}
