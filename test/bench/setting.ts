// How a work's stickd is started, and what goes on beside its load.
import type { Scope } from "../support/scope.js";
import type { Stickd } from "../support/stickd.js";
import { startStickd } from "./load.js";

export interface Setting {
  start(scope: Scope): Promise<Stickd>;
  /** Called once the nodes are connected. `table` is the cluster table's name on the wire. */
  beforeLoad?(scope: Scope, stickd: Stickd, table: string): Promise<unknown>;
}

export const PLAIN: Setting = { start: startStickd };
