/**
 * Feeds `stickd.status`, by which a rule in haproxy.cfg can tell that the sums are stale or
 * incomplete. Its one key is the number of nodes in sync, and ends soon after stickd falls silent.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Fleet } from "../fleet/fleet.js";
import type { Inbox } from "./inbox.js";
import type { Link } from "./link.js";
import type { Notify } from "../../notice.js";
import { outgoing, type Sender } from "./outbox.js";
import { STATUS_TABLE } from "../fleet/roles.js";

const WIRE_NAMES = [STATUS_TABLE, `/${STATUS_TABLE}`];
const KEY = Buffer.from("nodes");
const INTERVAL_MS = 1000;
const TTL_MS = 3000;

interface Feed {
  readonly sender: Sender;
  count: number;
  dueMs: number;
}

/** Without `expire` the key would outlive stickd, and say that all is well for ever. */
function isUsable({ keyType, keySize, expireMs, fields }: TableDefinition): boolean {
  const hasTag = fields.some(({ type }) => type.name === "gpt0");
  return keyType === "string" && keySize > KEY.length && expireMs >= TTL_MS && hasTag;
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
      for (const name of WIRE_NAMES) {
        const inbox = link.peerTables.named(name)?.inbox;
        const feed = inbox && this.feedOf(link, inbox);
        if (!feed || (feed.count === count && nowMs < feed.dueMs)) continue;
        feed.count = count;
        feed.dueMs = nowMs + INTERVAL_MS;
        outgoing.keyBytes = KEY;
        outgoing.keyStart = 0;
        outgoing.keyLength = KEY.length;
        outgoing.ttlMs = TTL_MS;
        outgoing.values[0] = count;
        feed.sender.send();
      }
    }
  }

  private feedOf(link: Link, inbox: Inbox): Feed | undefined {
    if (!this.feeds.has(inbox)) this.feeds.set(inbox, this.open(link, inbox.definition));
    return this.feeds.get(inbox);
  }

  private open(link: Link, definition: TableDefinition): Feed | undefined {
    if (isUsable(definition)) {
      const fields = definition.fields.filter(({ type }) => type.name === "gpt0");
      return { sender: link.senderFor({ ...definition, fields }), count: 0, dueMs: -Infinity };
    }
    this.notify({
      level: "warn",
      code: "STATUS_TABLE_UNUSABLE",
      message: "the status table needs type string, store gpt0 and an expire of 3s or more",
      fields: { peer: link.node.name, table: definition.name },
    });
    return undefined;
  }
}
