/**
 * Feeds `stickd.status`, by which a rule in haproxy.cfg can tell that the sums are stale or
 * incomplete. Its one key is the number of nodes in sync, and ends soon after stickd falls silent.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import {
  isStatusUsable,
  MAX_STATUS_EXPIRE_MS,
  STATUS_KEY,
  STATUS_TTL_MS,
  STATUS_WIRE_NAMES,
} from "../../protocol/status.js";
import type { Fleet } from "../fleet/fleet.js";
import type { Inbox } from "./inbox.js";
import type { Link } from "./link.js";
import type { Notify } from "../../notice.js";
import { NumberSender } from "./number-sender.js";

const INTERVAL_MS = 1000;

interface Feed {
  readonly sender: NumberSender;
  count: number;
  dueMs: number;
}

export class StatusTable {
  private readonly feeds = new WeakMap<Inbox, Feed | undefined>();

  constructor(
    private readonly fleet: Fleet,
    private readonly notify: Notify,
  ) {}

  /** To be called several times a second. A node that is not in sync itself is told nothing. */
  publish(links: readonly Link[], nowMs: number): void {
    const inSync = links.filter((link) => link.isInSync);
    let count = inSync.length;
    for (const node of this.fleet.nodes) {
      if (!node.isConnected && node.inSyncElsewhereUntilMs > nowMs) count++;
    }
    for (const link of inSync) {
      if (link.outbox.output.isFull) continue;
      for (const name of STATUS_WIRE_NAMES) {
        const inbox = link.peerTables.named(name)?.inbox;
        const feed = inbox && this.feedOf(link, inbox);
        if (!feed || (feed.count === count && nowMs < feed.dueMs)) continue;
        feed.count = count;
        feed.dueMs = nowMs + INTERVAL_MS;
        feed.sender.send(STATUS_KEY, count, STATUS_TTL_MS);
      }
    }
  }

  private feedOf(link: Link, inbox: Inbox): Feed | undefined {
    if (!this.feeds.has(inbox)) this.feeds.set(inbox, this.open(link, inbox.definition));
    return this.feeds.get(inbox);
  }

  private open(link: Link, definition: TableDefinition): Feed | undefined {
    if (isStatusUsable(definition)) {
      if (definition.expireMs > MAX_STATUS_EXPIRE_MS) this.warnOfExpire(link, definition);
      return { sender: new NumberSender(link, definition), count: 0, dueMs: -Infinity };
    }
    this.notify({
      level: "warn",
      code: "STATUS_TABLE_UNUSABLE",
      message: "the status table needs type string, store gpt0 and an expire of 3s or more",
      fields: { peer: link.node.name, table: definition.name },
    });
    return undefined;
  }

  /** The wire does not tell HAProxy's version, so every node is warned of. */
  private warnOfExpire(link: Link, { name, expireMs }: TableDefinition): void {
    this.notify({
      level: "warn",
      code: "STATUS_EXPIRE_LONG",
      message:
        "on HAProxy 2.6 and 3.0 the status key can outlive stickd by the table's expire; make that 10s or less",
      fields: { peer: link.node.name, table: name, expireMs },
    });
  }
}
