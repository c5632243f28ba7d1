// Loads settings as `stickd serve` does, from files that a test gives as text.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { loadSettings } from "../../src/config/settings.js";
import type { Notice } from "../../src/notice.js";
import type { Scope } from "../support/index.js";

interface Input {
  flags?: object;
  env?: Record<string, string>;
  yaml?: string | Buffer;
  cfg?: string | Buffer;
}

/** Errors name the files without their folder. */
export async function loadFrom(scope: Scope, { flags, env = {}, yaml, cfg }: Input) {
  const dir = await scope.tempDir();
  const [config, cfgFile] = [join(dir, "s.yaml"), join(dir, "h.cfg")];
  if (yaml !== undefined) await writeFile(config, yaml);
  if (cfg !== undefined) await writeFile(cfgFile, cfg);
  const files = { ...(yaml !== undefined && { config }), ...(cfg && { haproxyCfg: [cfgFile] }) };
  const notices: Notice[] = [];
  const settings = await loadSettings({ ...files, ...flags }, env, (each) =>
    notices.push(each),
  ).catch((error) => {
    throw new Error(`${error.name}: ${error.message.replaceAll(`${dir}/`, "")}`);
  });
  return { ...settings, dir, notices };
}
