// What a test imports: the harness, and a `test` whose `scope` is closed when the test ends.
import { test as base } from "vitest";
import { Scope } from "./scope.js";

export { VERSIONS, findHaproxy, trio, type Version } from "./find-haproxy.js";
export { createFleet, startFleet, type Fleet } from "./fleet.js";
export { Haproxy } from "./haproxy.js";
export { Link } from "./link.js";
export { HOST, freePort } from "./ports.js";
export { STICKD_MAIN, Stickd } from "./stickd.js";
export type { Scope };

export const test = base.extend<{ scope: Scope }>({
  scope: async ({ onTestFailed }, use) => {
    const scope = new Scope();
    onTestFailed(({ task }) => {
      const error = task.result?.errors?.[0];
      if (error && error.name !== "ConditionError") error.message += `\n${scope.logs()}`;
    });
    await use(scope);
    await scope.close();
  },
});
