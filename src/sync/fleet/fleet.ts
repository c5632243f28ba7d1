/** The nodes that the engine knows, connected or not. */
import type { TableDefinition } from "../../protocol/definition.js";
import { Positions } from "./positions.js";

/** Stands for stickd itself, as the author of a change and as the holder of a key's lifetime. */
export const SELF = 1;

/** The author of a stored change whose node has been forgotten. */
export const FORGOTTEN = 2;

/** Holds the counts that nodes have lost, under `keep-counts`. No node has a part under this ID. */
export const KEPT = FORGOTTEN;

/** Every node has got this far. */
export const FIRST_STAMP = 1;

export const MAX_NODES = 4096;

/** How long the positions of a forgotten node are kept, on top of `--forget-after`: a day. */
export const REMEMBERED_MS = 86_400_000;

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
  /** Until when another sidecar's word holds that it is in sync there. */
  inSyncElsewhereUntilMs = -Infinity;
  /** `undefined` while it is connected here. */
  absentSinceMs: number | undefined;
  /** When its complete tables were first read on its latest connection; `Infinity` until then. */
  readMs = -Infinity;
  /** When the verdict was given on its latest connection. */
  judgedMs = -Infinity;
  /** When it last sent an update, since our start. */
  lastUpdateMs: number | undefined;
  /** Its update IDs have come so far that they no longer tell learned entries from its own. */
  hasHighIds = false;
  /** Changes whenever a connection begins or ends. */
  session = 0;

  constructor(
    readonly id: number,
    readonly name: string,
    readonly positions: Positions,
  ) {}

  /** Whether a part of that time is from before it left us, so that it may have had no other reader. */
  wasHereAt(atMs: number): boolean {
    return atMs <= (this.absentSinceMs ?? Infinity);
  }

  get isOnlyElsewhere(): boolean {
    return this.isElsewhere && !this.isConnected;
  }
}

export class Fleet {
  /** Counts changes of tags, and clears, across all tables. */
  stamp = FIRST_STAMP;
  hasOtherSites = false;
  /** Since the last slice of work, some sum has risen too far to wait for a batch. */
  hasFastClimb = false;
  /** Nothing that they have published is missing here. */
  hasHeardAll = false;
  /** One of them runs a release that takes a shared entry only if its version has risen. */
  hasOlderSite = false;
  /** Of forgotten nodes, oldest first. One that returns may still hold a ban that was lifted. */
  readonly forgotten = new Map<string, Positions>();
  startMs = Infinity;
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
      const positions = this.forgotten.get(name) ?? new Positions(this.stamp);
      node = new FleetNode(this.nextId++, name, positions);
      this.forgotten.delete(name);
      positions.forgottenMs = undefined;
      // Entries have come and gone unnoted.
      positions.owe(-Infinity);
      this.byName.set(name, node);
      this.byId.set(node.id, node);
    }
    return node;
  }

  /** The name comes back under a new ID, so rows that still carry this one cannot be mistaken. */
  remove(node: FleetNode): void {
    this.byName.delete(node.name);
    this.byId.delete(node.id);
    this.remember(node.name, node.positions);
  }

  remember(name: string, positions: Positions): void {
    this.forgotten.set(name, positions);
    const [oldest] = this.forgotten.keys();
    if (this.forgotten.size > MAX_NODES) this.forgotten.delete(oldest);
  }
}
