import type { Target } from "../oracle.js";
import { admin } from "./admin.js";
import { config } from "./config.js";
import { decode } from "./decode.js";
import { importing } from "./import.js";
import { peers } from "./peers.js";
import { redis } from "./redis.js";
import { storage } from "./storage.js";

export const TARGETS: Record<string, Target> = {
  peers,
  decode,
  config,
  storage,
  redis,
  admin,
  import: importing,
};
