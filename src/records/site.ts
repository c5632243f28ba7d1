/** What the readers of another sidecar's records need to know of that sidecar. */

export interface OtherSite {
  /** The nodes connected to it. */
  readonly nodeNames: ReadonlySet<string>;
  /** Its clock plus this is ours. */
  readonly skewMs: number;
  /** It has applied our clears up to this stamp, so what it sends for those keys is newer. */
  readonly clearedStamp: number;
  /** How much later than usual its last message has come. */
  readonly lagMs: number;
  /** It is publishing everything again. */
  readonly isAnswering: boolean;
  /** Neither of us has missed anything of the other's lately. */
  isInStep(nowMs: number): boolean;
  /** It runs an earlier release, which gives a tag of unknown age the lowest version. */
  readonly isOlder: boolean;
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
