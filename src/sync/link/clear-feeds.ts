/** All clears that one connection owes its node, and the node's mark for having completed them. */
import type { PeerTable, PeerTables } from "./peer-tables.js";
import type { Wire } from "./binding.js";
import type { Table } from "../store/catalog.js";
import { ClearFeed } from "./clear-feed.js";

export class ClearFeeds {
  private readonly feeds = new Map<Table, ClearFeed>();
  private bound: readonly PeerTable[] = [];
  private markedStamp = -1;
  /** An acknowledgement of an earlier round completes nothing, since more zeros are on their way. */
  private round = 0;

  constructor(
    private readonly wire: Wire,
    private readonly peerTables: PeerTables,
  ) {}

  /** Returns how many records it looked at. */
  send(busy: readonly Table[], budget: number, nowMs: number): number {
    const { all } = this.peerTables;
    if (all !== this.bound && all.some((own, at) => own !== this.bound[at])) this.restart();
    this.bound = all;
    for (const [table, feed] of this.feeds) {
      if (feed.clears === table.clears) continue;
      feed.close();
      this.feeds.delete(table);
    }
    let count = 0;
    let isCaughtUp = true;
    for (const table of busy) {
      const feed = this.feedFor(table);
      if (!feed) continue;
      count += feed.send(budget - count, nowMs);
      isCaughtUp &&= feed.isCaughtUp && !this.wire.eraser.isEmptying(table);
    }
    if (isCaughtUp) this.mark();
    return count;
  }

  /** Sends every pending clear again. */
  restart(): void {
    for (const feed of this.feeds.values()) feed.close();
    this.feeds.clear();
    this.markedStamp = -1;
    this.round++;
  }

  private mark(): void {
    const { node, outbox, context } = this.wire;
    const { stamp } = context.fleet;
    if (stamp === this.markedStamp) return;
    this.markedStamp = stamp;
    const { round } = this;
    outbox.whenAcknowledged(() => {
      if (round === this.round) node.positions.cleared = stamp;
    }, "clears");
  }

  feedFor(table: Table): ClearFeed | undefined {
    if (!table.clears) return undefined;
    let feed = this.feeds.get(table);
    const own = this.peerTables.of(table);
    if (!feed && own.length > 0) {
      feed = new ClearFeed(table, table.clears, own, this.wire);
      this.feeds.set(table, feed);
    }
    return feed;
  }
}
