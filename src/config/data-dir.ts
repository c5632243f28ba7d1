/** Where the data folder is when no setting names one. */
import { homedir } from "node:os";
import { isAbsolute, join } from "node:path";

/** The data folder of the systemd unit in deploy/. */
export const SERVICE_DATA_DIR = "/var/lib/stickd";

export function defaultDataDir(env: NodeJS.ProcessEnv): string {
  // systemd joins several state folders with colons.
  const fromSystemd = env.STATE_DIRECTORY?.split(":")[0];
  if (fromSystemd) return fromSystemd;
  const xdg = env.XDG_STATE_HOME;
  return join(xdg && isAbsolute(xdg) ? xdg : join(homedir(), ".local", "state"), "stickd");
}
