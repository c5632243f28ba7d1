// stickd asks a new node for its tables until they are complete. Such a lesson can stand in for the
// rule under test, and a link that stalls in the middle of one holds back the node's live updates.
import type { Fleet, Scope } from "../support/index.js";

/**
 * Reconnects the nodes, through their links, once they are in sync. The first lesson on the new
 * connection is then the last, and stickd sends a node no update before it is over.
 */
export async function lastLesson(scope: Scope, fleet: Fleet): Promise<void> {
  await fleet.inSync();
  await fleet.each(async ({ link }) => {
    const before = link.connections;
    link.cut();
    link.heal();
    await scope.waitFor(() => link.connections > before);
  });
  await fleet.connected();
}
