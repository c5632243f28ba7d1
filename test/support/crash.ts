// Kills a fleet at a moment when stickd has promised to remember everything.
import type { Fleet } from "./fleet.js";
import type { Haproxy } from "./haproxy.js";
import type { Scope } from "./scope.js";

/** For one table: the ID of the node's latest change, and the latest that a peer has acknowledged. */
export interface UpdateMarks {
  local: number;
  acked: number;
}

export async function updateMarks(node: Haproxy, peer: string): Promise<UpdateMarks[]> {
  const peers = (await node.command("show peers")).split(/(?= id=\S+\((?:local|remote))/);
  const tables = peers.filter((text) => text.startsWith(` id=${peer}(`)).join("");
  const marks = [...tables.matchAll(/ update=(\d+)\s+table:.* localupdate=(\d+)/g)];
  if (marks.length === 0) throw new Error(`cannot read "show peers": ${tables}`);
  return marks.map(([, acked, local]) => ({ local: Number(local), acked: Number(acked) }));
}

// Update IDs wrap, and their top bit is a flag.
const isBehind = (acked: number, local: number) => (local - acked) << 1 > 0;

/** Whether the changes that a process had made `then` are acknowledged `now`. */
export function isAcknowledged(then: UpdateMarks[], now: UpdateMarks[]): boolean {
  return !then.some(({ local }, table) => isBehind(now[table].acked, local));
}

/** How many of the node's tables have changes that the peer has not acknowledged. */
export async function unacknowledged(node: Haproxy, peer: string): Promise<number> {
  return (await updateMarks(node, peer)).filter(({ acked, local }) => isBehind(acked, local))
    .length;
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
