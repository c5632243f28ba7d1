// Follows one node through its faults, to tell which of its requests and changes a loss may take.
import { updateMarks, isAcknowledged, type UpdateMarks } from "../support/crash.js";
import type { Haproxy } from "../support/haproxy.js";
import type { Scope } from "../support/scope.js";
import type { Deed, Loss } from "./ledger.js";

/** What the soak knows of stickd. */
export interface SidecarView {
  readonly name: string;
  /** Whether it may have been listening at any time since then. */
  wasUpSince(timeMs: number): boolean;
  isInSyncWith(node: Haproxy): Promise<boolean>;
}

export class Custody {
  /** What only the node is known to hold. */
  readonly #unstored = new Set<Deed>();
  /** What began, or was still under way, since the last look. */
  #recent: Deed[] = [];
  readonly #underWay = new Set<Deed>();
  /** These deeds are on stickd's disk once it has acknowledged the marks. */
  #awaited?: { deeds: Deed[]; marks: UpdateMarks[] };
  /** `apart` also covers a node that has started and not yet reached stickd: its counts are owed. */
  #state: "apart" | "restoring" | "inSync" = "inSync";
  /** Only then do its own counts come back to it, so only then can a restore overwrite one. */
  #hasLostTables = false;
  #isReloading = false;
  #connections: number;
  #lookedAtMs = performance.now();
  /** Rises when a fault begins and ends, so that a look which spans either is dropped. */
  #epoch = 0;

  constructor(
    private readonly scope: Scope,
    readonly node: Haproxy,
    private readonly sidecar: SidecarView,
  ) {
    this.#connections = node.link.connections;
  }

  holdsAlone(deed: Deed): boolean {
    return this.#unstored.has(deed);
  }

  /** Has the node do something that the ledger has entered. A node that is down does not answer. */
  async perform(deed: Deed, action: () => Promise<unknown>): Promise<void> {
    this.#unstored.add(deed);
    this.#recent.push(deed);
    this.#underWay.add(deed);
    if (this.#isReloading) deed.excuse ??= "oldWorker";
    deed.isAnswered = await action().then(
      () => true,
      () => false,
    );
    this.#underWay.delete(deed);
  }

  async kill(): Promise<void> {
    this.#epoch++;
    await this.node.kill();
    this.#loseTables();
    this.#unstored.clear();
    this.#begin("apart");
  }

  async reload(): Promise<void> {
    // A process that is still learning hands nothing on, which is as if it had died.
    const handsOn = await this.node.inSync();
    this.#isReloading = true;
    this.#excuse(this.#underWay, "oldWorker");
    this.#epoch++;
    await this.node.reload();
    if (!handsOn) this.#loseTables();
    this.#begin(this.#state === "restoring" ? "restoring" : "apart");
    // Until the old worker's tables have arrived, they overwrite what the new one counts.
    if (handsOn) await this.scope.waitFor(() => this.node.inSync());
    this.#isReloading = false;
  }

  /** To be called often: an excuse reaches back to the call before. */
  async look(): Promise<void> {
    const [epoch, startMs, earlier] = [this.#epoch, performance.now(), this.#recent];
    this.#recent = [...this.#underWay];
    const { connections } = this.node.link;
    if (connections > this.#connections && this.sidecar.wasUpSince(this.#lookedAtMs)) {
      this.#begin("restoring");
    }
    [this.#connections, this.#lookedAtMs] = [connections, startMs];
    if (this.#state === "restoring") {
      const crossed = earlier.filter(({ isCount }) => this.#hasLostTables || !isCount);
      this.#excuse(crossed, "crossed");
    }

    // HAProxy may number an update a moment late, so the latest deeds wait for the next look.
    const latest = new Set(earlier);
    const deeds = [...this.#unstored].filter(
      (deed) => !latest.has(deed) && !this.#underWay.has(deed),
    );
    const marks = await this.#marksIfInSync().catch(() => undefined);
    if (!marks || epoch !== this.#epoch || connections !== this.node.link.connections) return;
    if (this.#awaited && isAcknowledged(this.#awaited.marks, marks)) {
      for (const deed of this.#awaited.deeds) this.#unstored.delete(deed);
      this.#awaited = undefined;
      this.#state = "inSync";
      this.#hasLostTables = false;
    }
    this.#awaited ??= { deeds, marks };
  }

  async #marksIfInSync(): Promise<UpdateMarks[] | undefined> {
    const { node, sidecar } = this;
    const isInSync =
      (await node.peerStatus(sidecar.name)) === "ESTA" && (await sidecar.isInSyncWith(node));
    return isInSync ? updateMarks(node, sidecar.name) : undefined;
  }

  /** What was awaited on an earlier connection or process means nothing on this one. */
  #begin(state: "apart" | "restoring"): void {
    this.#state = state;
    this.#awaited = undefined;
    this.#epoch++;
  }

  #loseTables(): void {
    this.#excuse(this.#unstored, "unsent");
    this.#hasLostTables = true;
  }

  #excuse(deeds: Iterable<Deed>, loss: Loss): void {
    for (const deed of deeds) deed.excuse ??= loss;
  }
}
