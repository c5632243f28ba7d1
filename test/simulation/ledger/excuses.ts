/** Every loss that the ledger lets pass. Each is something that no sidecar can know or prevent. */

export const EXCUSES = {
  "died-unsent": "The node lost its tables before a sidecar had stored its report.",
  "crossed-by-a-write": "A write from a sidecar met it on the wire, and overwrote it.",
  "overwritten-by-hand-over": "The old process's lesson overwrote it in a reload.",
  "counted-before-the-clear-came": "It was counted for a cleared key, on a node yet to be told.",
  "left-with-a-forgotten-node":
    "The node was forgotten, and lost its tables or had a clear to come.",
  "restart-without-evidence": "The node's lesson did not prove a restart: the larger count stands.",
  "restored-by-one-behind": "A sidecar that lacked counts restored the node: the larger stands.",
  "wrote-what-it-held": "The node's own table held that value already.",
  "undone-before-sent": "The report had a value that the sidecar may have known the node to hold.",
  "lift-looks-like-restart":
    "The node had no entry from before the parting to prove its tables by.",
  "lift-missed-by-one-of-a-pair":
    "Without Redis, one sidecar could not tell the lift from a restart.",
  "split-pair": "A change crossed another, or the resync of one of a pair, and none has followed.",
  "taken-by-a-site-unaware":
    "A site that had yet to hear of a clear took in or restored the old count.",
  "too-close-to-order": "Two changes lay within a round trip, plus the slack of the clocks.",
  "dated-by-a-later-touch": "The node touched the entry again before a sidecar heard of the value.",
  "both-sides-without-expire": "Both sides of a partition changed a key in a table without expire.",
} as const;

export type Excuse = keyof typeof EXCUSES;

/** A reading that the ledger does not allow. */
export class Fault extends Error {
  override name = "Fault";

  constructor(
    readonly kind: string,
    readonly detail: string,
  ) {
    super(`${kind}: ${detail}`);
  }
}

export function tally<Name>(counts: Map<Name, number>, name: Name, amount = 1) {
  counts.set(name, (counts.get(name) ?? 0) + amount);
}
