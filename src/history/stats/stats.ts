/**
 * Works out what `stickd.stats` holds, in slices, and has it sent. Until a node defines that table it
 * only looks for one.
 */
import type { Notify } from "../../notice.js";
import type { StatsDoor, TableHandle } from "../../sync/index.js";
import { ServerKeys } from "./server-keys.js";
import { TrafficKeys, type Past } from "./traffic-keys.js";

/** A reload of the only node that reads them should not have a million keys counted again. */
const UNREAD_MS = 60_000;
/** Another site or an import can give a table a field while the nodes' lists stay as they are. */
const FOLLOW_MS = 10_000;

const NO_TABLES = new Map<TableHandle, string[]>();
const NO_PAST: Past = { minuteMs: 0, series: () => [], summarize: () => undefined };

export class Stats {
  private readonly servers: ServerKeys;
  private readonly traffic: TrafficKeys;
  private readMs = -Infinity;
  private followed: ReadonlyMap<TableHandle, readonly string[]> = NO_TABLES;
  private followedMs = -Infinity;

  /** `onSent` has to see that the connections are flushed. */
  constructor(
    private readonly door: StatsDoor,
    past: Past | undefined,
    notify: Notify,
    private readonly onSent: () => void,
  ) {
    this.servers = new ServerKeys(door, notify);
    this.traffic = new TrafficKeys(past ?? NO_PAST, door, notify);
  }

  /** To be called several times a second. Does one slice, and returns whether more waits. */
  work(nowMs: number): boolean {
    const { door, servers, traffic } = this;
    if (door.findReaders()) this.readMs = nowMs;
    const tables = nowMs < this.readMs + UNREAD_MS ? door.tableNames() : NO_TABLES;
    if (tables !== this.followed || nowMs >= this.followedMs + FOLLOW_MS) {
      this.followed = tables;
      this.followedMs = nowMs;
      servers.follow(tables);
      traffic.follow(tables);
    }
    const hasCounts = servers.work();
    const hasWork = traffic.work() || hasCounts;
    // A node would lose the values that are still to come.
    if (!servers.isComplete || !traffic.isComplete) return hasWork;
    const { hasSent, hasMore } = door.send(nowMs);
    if (hasSent) this.onSent();
    return hasWork || hasMore;
  }
}
