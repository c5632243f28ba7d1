/** The keys `TABLE/server/NAME`. A server has one while it has a client. */
import type { Notify } from "../../notice.js";
import { MAX_STATS_KEY_BYTES, SERVER } from "../../protocol/stats.js";
import type { ServerTally, StatsDoor, TableHandle } from "../../sync/index.js";
import { leftOut } from "./left-out.js";

const MAX_KEYS_PER_TABLE = 4096;
const MAX_KEYS = 16_384;

// Each keeps a slice to about a millisecond, the second with 100 nodes.
const ROWS_PER_SLICE = 8192;
const SERVERS_PER_SLICE = 128;

/** One table's servers. */
interface Counted {
  readonly tally: ServerTally;
  readonly names: readonly string[];
  /** Those that have keys. */
  readonly listed: Set<string>;
  /** Those that a limit keeps out, with their counts. */
  readonly waiting: Map<string, number>;
}

export class ServerKeys {
  private readonly tables = new Map<TableHandle, Counted>();
  /** The keys of tables that have gone or been renamed, which are withdrawn before any is set. */
  private readonly retired: Counted[] = [];
  private keyCount = 0;
  private turn = 0;
  /** Of each table that is new, how many servers at most have yet to be set for the first time. */
  private readonly fresh = new Map<Counted, number>();

  constructor(
    private readonly door: StatsDoor,
    private readonly notify: Notify,
  ) {}

  get isComplete(): boolean {
    return this.fresh.size === 0;
  }

  follow(tables: ReadonlyMap<TableHandle, readonly string[]>): void {
    for (const [table, counted] of this.tables) {
      if (tables.get(table)?.join() === counted.names.join()) continue;
      this.door.stopCounting(table);
      this.tables.delete(table);
      this.fresh.delete(counted);
      this.retired.push(counted);
    }
    for (const [table, names] of tables) {
      const tally = this.tables.has(table) ? undefined : this.door.countServers(table);
      if (!tally) continue;
      const counted: Counted = { tally, names, listed: new Set(), waiting: new Map() };
      this.tables.set(table, counted);
      this.fresh.set(counted, Infinity);
    }
  }

  /** Does one slice, and returns whether more waits. */
  work(): boolean {
    let rows = ROWS_PER_SLICE;
    let servers = this.retire(SERVERS_PER_SLICE);
    const all = [...this.tables.values()];
    this.turn++;
    for (let i = 0; i < all.length && rows > 0 && servers > 0; i++) {
      const counted = all[(i + this.turn) % all.length];
      const { tally } = counted;
      rows -= tally.read(rows);
      if (tally.isComplete) servers = this.takeCounts(counted, servers);
    }
    return rows <= 0 || servers <= 0;
  }

  /** Returns what is left of the budget. */
  private takeCounts(counted: Counted, budget: number): number {
    const { tally, waiting } = counted;
    if (tally.changedCount + waiting.size + this.fresh.size === 0) return budget;
    const unset = Math.min(this.fresh.get(counted) ?? 0, tally.changedCount);
    const taken = tally.takeChanged(budget, (server, count) => this.update(counted, server, count));
    if (unset > taken) this.fresh.set(counted, unset - taken);
    else this.fresh.delete(counted);
    let left = budget - taken;
    for (const [server, count] of waiting) {
      if (left === 0 || !this.hasRoom(counted)) break;
      left--;
      this.update(counted, server, count);
    }
    return left;
  }

  /** Returns what is left of the budget. */
  private retire(budget: number): number {
    let left = budget;
    for (let counted = this.retired.at(-1); counted; counted = this.retired.at(-1)) {
      for (const server of counted.listed) {
        if (left === 0) return 0;
        left--;
        this.update(counted, server, 0);
      }
      this.retired.pop();
    }
    return left;
  }

  private hasRoom({ listed, names }: Counted): boolean {
    return listed.size < MAX_KEYS_PER_TABLE && this.keyCount + names.length <= MAX_KEYS;
  }

  private update(counted: Counted, server: string, count: number): void {
    const { names, listed, waiting } = counted;
    const keys = names.map((name) => `${name}/${SERVER}/${server}`);
    waiting.delete(server);
    if (!listed.has(server)) {
      if (count === 0) return;
      // HAProxy ends a key at a NUL, which would make it another server's.
      if (keys.some((key) => key.length > MAX_STATS_KEY_BYTES || key.includes("\0"))) {
        this.notify(leftOut(names[0], "name"));
        return;
      }
      if (!this.hasRoom(counted)) {
        if (waiting.size === 0) this.notify(leftOut(names[0], "number"));
        waiting.set(server, count);
        return;
      }
      listed.add(server);
      this.keyCount += keys.length;
    } else if (count === 0) {
      listed.delete(server);
      this.keyCount -= keys.length;
    }
    for (const key of keys) this.door.set(key, count || undefined);
  }
}
