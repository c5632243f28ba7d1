/** The nodes that the engine knows, connected or not. */
import type { TableDefinition } from "../../protocol/definition.js";

/** Stands for stickd itself, as the author of a change and as the holder of a key's lifetime. */
export const SELF = 1;

/** The author of a stored change whose node has been forgotten. */
export const FORGOTTEN = 2;

export const MAX_NODES = 4096;

/** One HAProxy, known by its peer name across connections and processes. */
export class FleetNode {
  /** Its tables as of its last complete lesson; `undefined` before the first. */
  tables: readonly TableDefinition[] | undefined;
  /** It has sent updates, and a list of its tables is still to come. */
  isListing = false;
  /** To this sidecar. */
  isConnected = false;
  /** It is connected to another sidecar, as far as is known. */
  isElsewhere = false;
  /** Such a sidecar is being heard, and nothing that it has published is missing here. */
  isRelayedInFull = false;
  /** It may have reported to another sidecar, whose parts of it have never all been here. */
  isStranger = false;
  /** Until when another sidecar's word holds that it is in sync there. */
  inSyncElsewhereUntilMs = -Infinity;
  /** `undefined` while it is connected here. */
  absentSinceMs: number | undefined;
  /** When we last could write to it. Unlike `absentSinceMs`, our own downtime does not move it. */
  lostMs = -Infinity;
  /** When its complete tables were first read on its latest connection; `Infinity` until then. */
  readMs = -Infinity;
  /** It asked for a lesson, and no connection has ended with it in sync since. */
  mayLackTables = false;
  /** When it last sent an update, since our start. */
  lastUpdateMs: number | undefined;
  /** Its update IDs have come so far that they no longer tell learned entries from its own. */
  hasHighIds = false;
  /** Changes whenever a connection begins or ends. */
  session = 0;
  /** The stamp at which it last acknowledged being sent every tag. */
  restoredStamp = 0;
  /** It has completed every clear up to this stamp. */
  clearedStamp: number;

  constructor(
    readonly id: number,
    readonly name: string,
    /** It has acknowledged every tag change up to this stamp. */
    public ackedStamp: number,
  ) {
    this.clearedStamp = ackedStamp;
  }

  get isOnlyElsewhere(): boolean {
    return this.isElsewhere && !this.isConnected;
  }
}

export class Fleet {
  /** Counts tag changes and clears, across all tables. */
  stamp = 0;
  hasOtherSites = false;
  /** When the first node connected, since our start. */
  firstContactMs = Infinity;
  /** Until when it counts that a node was seen to have no other sidecar. */
  aloneUntilMs = -Infinity;
  private readonly byName = new Map<string, FleetNode>();
  private readonly byId = new Map<number, FleetNode>();
  private nextId = FORGOTTEN + 1;

  get nodes(): Iterable<FleetNode> {
    return this.byName.values();
  }

  get isFull(): boolean {
    return this.byName.size >= MAX_NODES;
  }

  named(name: string): FleetNode | undefined {
    return this.byName.get(name);
  }

  withId(id: number): FleetNode | undefined {
    return this.byId.get(id);
  }

  /** Returns `undefined` for a new name when the fleet is at its limit. */
  admit(name: string): FleetNode | undefined {
    let node = this.byName.get(name);
    if (!node && !this.isFull) {
      node = new FleetNode(this.nextId++, name, this.stamp);
      node.isStranger = this.hasOtherSites;
      this.byName.set(name, node);
      this.byId.set(node.id, node);
    }
    return node;
  }

  /** The name comes back under a new ID, so rows that still carry this one cannot be mistaken. */
  remove(node: FleetNode): void {
    this.byName.delete(node.name);
    this.byId.delete(node.id);
  }

  /** Every node has acknowledged every tag change up to this stamp. */
  settledStamp(): number {
    let stamp = this.stamp;
    for (const node of this.nodes) stamp = Math.min(stamp, node.ackedStamp);
    return stamp;
  }
}
