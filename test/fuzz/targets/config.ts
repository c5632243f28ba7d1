/** haproxy.cfg, through `check` and as a source of settings. */
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { checkFiles } from "../../../src/config/check/check.js";
import { engineOptions } from "../../../src/config/engine-options.js";
import { loadSettings, SettingsError } from "../../../src/config/settings.js";
import { DEFAULT_ENGINE_OPTIONS } from "../../../src/sync/fleet/options.js";
import { ACCEPTED, CONDITIONS, withFrontend } from "../../config/haproxy/cases.js";
import { fixture } from "../corpus.js";
import { mutateLines, textual } from "../mutator.js";
import { checkPrintable, expected, type Target } from "../oracle.js";

const read = (name: string) => fixture(`configs/${name}.cfg`).toString("latin1");
const FLEET = ["10-global", "20-peers", "30-proxies"].map((name) => read(`fleet.d/${name}`));
const WHOLE = [FLEET.join(""), read("rate-limit")];
const SNIPPETS = [
  ...ACCEPTED.map(withFrontend),
  ...CONDITIONS.map((condition: string) => `.if ${condition}\nglobal\n.else\ndefaults\n.endif\n`),
];

const DIALECT = textual([
  ...new Set(WHOLE.join(" ").replace(/#.*/g, "").split(/\s+/)),
  ...['"$A"', '"${A[*]}"', '"${UNSET-x}"', '"$UNSET"', "%[src,table_gpt0(fleet/bans)]", "[::1]:1"],
  ...["\n.if 1\n", "\n.elif ", "\n.endif\n", "\n.alert ", "\nglobal\n setenv A ", "\n disabled\n"],
  ...["\ndefaults d from d\n", " from ", "\n acl a a\n", " write-to ", " shard ", "\n shards "],
]);

export const config: Target = async ({ dice, folder, show }) => {
  const text = (dice.chance(0.3) ? dice.pick(SNIPPETS) : "") + dice.pick(WHOLE);
  const bytes = mutateLines(dice, text, DIALECT);
  show("haproxy.cfg", bytes.toString("latin1"));
  const file = join(folder, "haproxy.cfg");
  writeFileSync(file, bytes);
  const env = { A: "x y" };
  const { tables, findings } = checkFiles([file], {
    engine: DEFAULT_ENGINE_OPTIONS,
    sidecars: ["stickd*"],
    localPeer: "lb1",
    version: dice.pick(["2.6", "3.0", "3.2", "3.4"]),
    env,
  });
  const checkMessage = (message: string) => checkPrintable(message.replaceAll(file, ""));
  for (const { message, fix } of findings) checkMessage(message + fix);
  try {
    const flags = { haproxyCfg: [file], localpeer: "lb1", dataDir: folder };
    engineOptions(await loadSettings(flags, env, () => undefined));
  } catch (error) {
    checkMessage(expected(error, SettingsError).message);
    return tables ? "no settings" : findings[0].code;
  }
  return "accepted";
};
