/**
 * How far one node has got with what we send it. A stamp counts changes as they reach this sidecar.
 * It says nothing about which of them wins: that is what versions are for.
 */
export class Positions {
  /** It has acknowledged every tag and shared entry up to this stamp. */
  acked: number;
  /** When that stamp was current. */
  ackedMs = -Infinity;
  /** It has completed every clear up to this stamp. */
  cleared: number;
  /** When we last could write to it, or `-Infinity` for a stranger. */
  lostMs = -Infinity;
  /** When its process was last known to be in step with us. `Infinity` for as long as it is. */
  heardMs = -Infinity;
  /** It may lack what we have stored for it, until it acknowledges a whole restore. */
  isOwedRestore = false;

  /** A new node is owed nothing from before `stamp` but its restore. */
  constructor(stamp: number) {
    this.acked = this.cleared = stamp;
  }
}
