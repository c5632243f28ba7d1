// Kills a fleet at a moment when stickd has promised to remember everything.
import type { Fleet } from "./fleet.js";
import type { Haproxy } from "./haproxy.js";
import type { Scope } from "./scope.js";

/** How many of the node's tables have changes that the peer has not acknowledged. */
export async function unacknowledged(node: Haproxy, peer: string): Promise<number> {
  const peers = (await node.command("show peers")).split(/(?= id=\S+\((?:local|remote))/);
  const tables = peers.filter((text) => text.startsWith(` id=${peer}(`)).join("");
  const marks = [...tables.matchAll(/ update=(\d+)\s+table:.* localupdate=(\d+)/g)];
  if (marks.length === 0) throw new Error(`cannot read "show peers": ${tables}`);
  // Update IDs wrap, and their top bit is a flag.
  return marks.filter(([, acked, local]) => (Number(local) - Number(acked)) << 1 > 0).length;
}

/** Waits until stickd has acknowledged every node's changes, which means that they are on disk. */
export async function stored(scope: Scope, fleet: Fleet): Promise<void> {
  await scope.waitFor(
    () => fleet.each((node) => unacknowledged(node, fleet.stickd.name)),
    fleet.nodes.map(() => 0),
  );
}

/** Waits for `stored`, then sends SIGKILL to stickd and every node. */
export async function killAll(scope: Scope, fleet: Fleet): Promise<void> {
  await stored(scope, fleet);
  await Promise.all([fleet.stickd.kill(), fleet.each((node) => node.kill())]);
}
