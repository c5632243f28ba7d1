/** The scenarios that run on the model and on real HAProxy alike. */
import { BANS } from "./bans.js";
import { COUNTS } from "./counts.js";
import { SITES } from "./sites.js";
import { STATUS } from "./status.js";
import { VERDICTS } from "./verdicts.js";

export const SCENARIOS = [...COUNTS, ...BANS, ...VERDICTS, ...SITES, ...STATUS];
