// Lists every name that a build offers to programs, one a line.
import type { Scope } from "../support/scope.js";
import { commandNames, libraryNames, routeNames, settingNames } from "./declared-names.js";
import { fleetNames, offlineNames, variableNames } from "./live-names.js";

async function settingsAndVariables(scope: Scope, root: string): Promise<string[]> {
  const settings = await settingNames(root);
  const keys = new Set(["config", ...settings.map((line) => line.split(/[ .[]/)[1])]);
  const variables = [...keys].map((key) => `STICKD_${key.toUpperCase().replaceAll("-", "_")}`);
  return [...settings, ...(await variableNames(scope, root, variables))];
}

/** `root` is the folder of the checkout or of the release. */
export async function namesOf(scope: Scope, root: string): Promise<string[]> {
  const groups = [
    await commandNames(root),
    await settingsAndVariables(scope, root),
    await routeNames(root),
    await libraryNames(root),
    await offlineNames(scope, root),
    await fleetNames(scope, root),
  ];
  return [...new Set(groups.flat())].sort();
}
