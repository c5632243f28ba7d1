// Holds what the nodes' rules read against the ledger's claims.
import { Agent } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import type { Haproxy } from "../support/haproxy.js";
import { lookUp } from "../support/lookup.js";
import type { Claim } from "./ledger.js";

/** Enough for a node to drop a silent connection, dial again and be restored. */
const SETTLING_MS = 30_000;
const POLL_INTERVAL_MS = 500;

/** Describes each claim that the nodes do not all meet with one value, once they have had time to. */
export async function judge(nodes: Haproxy[], claims: Claim[]): Promise<string[]> {
  const agent = new Agent({ keepAlive: true });
  async function unmet(some: Claim[]): Promise<Map<Claim, string>> {
    const found = new Map<Claim, string>();
    for (const claim of some) {
      const { table, key, field, wanted } = claim;
      const values = await Promise.all(nodes.map((node) => lookUp(node, table, key, field, agent)));
      if (new Set(values).size === 1 && claim.allows(values[0])) continue;
      found.set(claim, `${table} ${key} reads ${values.join(" ")}, and should read ${wanted}`);
    }
    return found;
  }

  try {
    const deadlineMs = performance.now() + SETTLING_MS;
    for (;;) {
      // Only a pass over all claims decides, since one that was met early may not have stayed so.
      const found = await unmet(claims);
      if (found.size === 0 || performance.now() > deadlineMs) return [...found.values()];
      for (let left = found; left.size > 0 && performance.now() <= deadlineMs;) {
        await sleep(POLL_INTERVAL_MS);
        left = await unmet([...left.keys()]);
      }
    }
  } finally {
    agent.destroy();
  }
}
