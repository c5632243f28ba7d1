// Floods a small local table between a banned client's requests.
import { Agent } from "node:http";
import { lookUp, lookupRules } from "../support/lookup.js";
import type { Custody } from "./custody.js";
import type { Deed, Ledger } from "./ledger.js";

const SIZE = 100;
const STORE = "expire 24h store gpt0,http_req_cnt";
/** A lower count is what shows an eviction, so there are fewer requests after it than before. */
const [BEFORE, AFTER] = [10, 3];
const MAX_FLOOD_KEYS = 10 * SIZE;

export const SMALL_TABLES = `
  table small.local type integer size ${SIZE} ${STORE}
  table small.clust type integer size 1m ${STORE}`;

export const SMALL_RULES = `
  ${lookupRules(["small.local", "small.clust"], ["gpt0", "http_req_cnt"])}
  http-request track-sc2 urlp(small) table fleet/small.local`;

/** stickd's own cap, which each flood passes too. */
export const SMALL_CAP = { name: "small.local", "max-entries": 2 * SIZE };

let lastKey = 0;

/** The node must be in sync, so that no restore evicts the client before it is reported. */
export async function floodOut(
  custody: Custody,
  ledger: Ledger,
  isStored: (deed: Deed) => Promise<boolean>,
): Promise<void> {
  const { node } = custody;
  const agent = new Agent({ keepAlive: true });
  const request = (key: number) => node.request({ agent, path: `/?small=${key}` });
  const client = ++lastKey;
  const serve = async (requests: number) => {
    for (let left = requests; left > 0; left--) {
      await custody.perform(ledger.request("small.clust", client), () => request(client));
    }
  };
  try {
    await serve(BEFORE);
    const ban = ledger.change("small.clust", client, 1, `${node.name}'s ban before a flood`);
    await custody.perform(ban, () => node.set("fleet/small.local", String(client), { gpt0: 1 }));
    if (!(await isStored(ban))) return;

    const isHeld = () => lookUp(node, "small.local", client, "gpt0", agent);
    for (let sent = 0; sent < 3 * SIZE || (sent < MAX_FLOOD_KEYS && (await isHeld())); sent++) {
      await request(++lastKey);
    }
    await serve(AFTER);
  } finally {
    agent.destroy();
  }
}
