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
  /** Stands in for that once a stranger is forgotten, such as a pod that lived briefly at another site. */
  forgottenMs: number | undefined;
  /** When its process was last known to be in step with us. `Infinity` for as long as it is. */
  heardMs = -Infinity;
  /** It has been sent every entry and sum that was last touched before this. */
  sentMs = -Infinity;
  /** What that will be once it has acknowledged what is on its way. */
  sendingMs = -Infinity;
  /** When it last began from nothing. What it has learned since may outlast its lifetime. */
  restoredMs = -Infinity;
  /** Until then a part that it brings may be among the kept counts already, since it was forgotten. */
  keptUntilMs = -Infinity;
  /** It may lack what we have stored for it, until it acknowledges a whole restore. */
  isOwedRestore = false;

  /** A new node is owed nothing from before `stamp` but its restore. */
  constructor(stamp: number) {
    this.acked = this.cleared = stamp;
  }

  /** For an entry of that time which has only now reached this sidecar. */
  owe(touchedMs: number): void {
    this.sentMs = Math.min(this.sentMs, touchedMs);
    this.sendingMs = Math.min(this.sendingMs, touchedMs);
  }
}
