/** What the readers of another sidecar's records need to know of that sidecar. */

export interface OtherSite {
  /** The nodes connected to it. */
  readonly nodeNames: ReadonlySet<string>;
  /** Its clock plus this is ours. */
  readonly skewMs: number;
  /** It has applied our clears up to this stamp, so what it sends for those keys is newer. */
  readonly clearedStamp: number;
  /** It has published everything since we last missed something. */
  readonly isComplete: boolean;
}

export interface NodeState {
  readonly name: string;
  readonly isInSync: boolean;
}

/** A node that an operator had forgotten, and when by the shared clock. */
export interface Forgetting {
  readonly name: string;
  readonly version: number;
}
