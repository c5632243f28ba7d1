/** All clears that one connection owes its node, and the node's mark for having completed them. */
import type { PeerTable, PeerTables } from "./peer-tables.js";
import type { Wire } from "./binding.js";
import type { Table } from "../store/catalog.js";
import { ClearFeed } from "./clear-feed.js";
import type { Eraser } from "../merge/eraser.js";

export class ClearFeeds {
  private readonly feeds = new Map<Table, ClearFeed>();
  private bound: readonly PeerTable[] = [];
  private markedStamp = -1;
  /**
   * After a lesson the node repeats its unacknowledged changes, and may acknowledge our writes
   * first. So clears that are pending by then go twice, and only the second round completes them.
   */
  private firstRound = { state: "due" as "due" | "sent" | "done" };

  constructor(
    private readonly wire: Wire,
    private readonly peerTables: PeerTables,
    private readonly eraser: Eraser,
  ) {}

  /**
   * Returns how many records it looked at. Only what is sent once the node `hasFinished` counts:
   * before that, an older process may yet teach it the cleared entries.
   */
  send(busy: readonly Table[], hasFinished: boolean, budget: number, nowMs: number): number {
    if (this.peerTables.all !== this.bound) this.restart();
    this.bound = this.peerTables.all;
    for (const [table, feed] of this.feeds) {
      if (feed.clears === table.clears) continue;
      feed.close();
      this.feeds.delete(table);
    }
    let count = 0;
    let isCaughtUp = true;
    let hasClears = false;
    for (const table of busy) {
      const feed = this.feedFor(table);
      if (!feed) continue;
      count += feed.send(budget - count, nowMs);
      isCaughtUp &&= feed.isCaughtUp && !this.eraser.isEmptying(table);
      hasClears = true;
    }
    if (hasFinished && !hasClears) this.firstRound.state = "done";
    else if (hasFinished && isCaughtUp) this.mark();
    return count;
  }

  /** Sends every pending clear again. */
  restart(): void {
    for (const feed of this.feeds.values()) feed.close();
    this.feeds.clear();
    this.markedStamp = -1;
    this.firstRound = { state: "due" };
  }

  private mark(): void {
    const { firstRound } = this;
    const { node, outbox, context } = this.wire;
    const { stamp } = context.fleet;
    if (firstRound.state === "due") {
      firstRound.state = "sent";
      outbox.whenAcknowledged(() => {
        if (firstRound !== this.firstRound) return;
        this.restart();
        this.firstRound.state = "done";
      });
    } else if (firstRound.state === "done" && stamp !== this.markedStamp) {
      this.markedStamp = stamp;
      outbox.whenAcknowledged(() => (node.clearedStamp = stamp), "clears");
    }
  }

  private feedFor(table: Table): ClearFeed | undefined {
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
