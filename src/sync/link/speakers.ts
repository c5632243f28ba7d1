/** The tables of a connection that have sent updates. A commit then costs nothing for the silent ones. */
import type { Inbox } from "./inbox.js";
import type { PeerTables } from "./peer-tables.js";

export class Speakers {
  /** Counts those of the whole connection. */
  updates = 0;
  private known: readonly Inbox[] | undefined;
  /** The updates of tables that have been defined anew since. */
  private replaced = 0;

  /** For when the tables change. */
  reset(): void {
    this.known = undefined;
  }

  /** Looks through all tables only if the known ones do not account for every update. */
  among(peerTables: PeerTables): readonly Inbox[] {
    if (this.known && receivedBy(this.known) + this.replaced === this.updates) return this.known;
    this.known = peerTables.all.map(({ inbox }) => inbox).filter(({ received }) => received > 0);
    this.replaced = this.updates - receivedBy(this.known);
    return this.known;
  }
}

function receivedBy(inboxes: readonly Inbox[]): number {
  return inboxes.reduce((sum, { received }) => sum + received, 0);
}
