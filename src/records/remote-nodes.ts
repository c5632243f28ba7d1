/** Which nodes are connected to other sidecars, and which an operator has had forgotten. */
import type { Engine } from "../sync/engine.js";
import { MAX_NODES } from "../sync/fleet/fleet.js";
import type { VersionClock } from "../sync/fleet/clock.js";
import type { Forgetting, NodeState, OtherSite } from "./site.js";

/** Three statuses. */
const IN_SYNC_MS = 1500;

/** What another sidecar has had time to pass on to its nodes, on our side's counts. */
export interface Settled {
  readonly stamp: number;
  readonly cleared: number;
  readonly atMs: number;
}

export class RemoteNodes {
  /** By the shared clock, oldest first. */
  private readonly forgotten = new Map<string, number>();

  /** From here on the engine takes its versions from the shared `clock`. */
  constructor(
    private readonly engine: Engine,
    clock: VersionClock,
  ) {
    engine.context.clock = clock;
    engine.context.fleet.hasOtherSites = true;
  }

  get stamp(): number {
    return this.engine.context.fleet.stamp;
  }

  ownNodes(nowMs: number): NodeState[] {
    return this.engine.links.map((link) => ({
      name: link.node.name,
      isInSync: link.keepsUp(nowMs),
    }));
  }

  noteOlderSite(isThere: boolean): void {
    this.engine.context.fleet.hasOlderSite = isThere;
  }

  forgot(name: string, version: number): void {
    if (version <= this.forgottenAt(name)) return;
    this.forgotten.delete(name);
    this.forgotten.set(name, version);
    const [oldest] = this.forgotten.keys();
    if (this.forgotten.size > MAX_NODES) this.forgotten.delete(oldest);
  }

  forgottenAt(name: string): number {
    return this.forgotten.get(name) ?? 0;
  }

  /** After `--forget-after`, every sidecar has forgotten the node by itself. */
  recentlyForgotten(sharedMs: number): Forgetting[] {
    for (const [name, version] of this.forgotten) {
      if (sharedMs - version > this.engine.options.forgetAfterMs) this.forgotten.delete(name);
    }
    return [...this.forgotten].map(([name, version]) => ({ name, version }));
  }

  /** Nodes that records have named for the first time are absent until a status says otherwise. */
  noteNewNodes(nowMs: number): void {
    for (const node of this.engine.context.fleet.nodes) {
      if (!node.isConnected) node.absentSinceMs ??= nowMs;
    }
  }

  update(remotes: Iterable<OtherSite>, nowMs: number): void {
    const { fleet } = this.engine.context;
    const elsewhere = new Set([...remotes].flatMap(({ nodeNames }) => [...nodeNames]));
    for (const name of elsewhere) fleet.admit(name);
    for (const node of fleet.nodes) {
      const hasLeft = node.isElsewhere && !elsewhere.has(node.name);
      node.isElsewhere = elsewhere.has(node.name);
      if (!hasLeft || node.isConnected) continue;
      node.absentSinceMs = nowMs;
      node.session++;
      for (const table of this.engine.catalog.tables) {
        if (table.kind === "summed") table.connections.disconnected();
      }
    }
    this.noteNewNodes(nowMs);
  }

  /** `remotes` are those whose every change we have. */
  noteComplete(remotes: readonly OtherSite[], areAll: boolean): void {
    this.engine.context.fleet.hasHeardAll = areAll && remotes.length > 0;
    for (const node of this.engine.context.fleet.nodes) {
      node.isRelayedInFull = remotes.some(({ nodeNames }) => nodeNames.has(node.name));
    }
  }

  /** `heardMs` is when the other sidecar said so. */
  takeNodes(nodes: readonly NodeState[], settled: Settled, heardMs: number): void {
    for (const { name, isInSync } of nodes) {
      const node = this.engine.context.fleet.named(name);
      if (node) node.inSyncElsewhereUntilMs = isInSync ? heardMs + IN_SYNC_MS : -Infinity;
      if (!node || node.isConnected || !isInSync) continue;
      // It passes our changes on to its nodes, so we owe them none if they come here later.
      const { positions } = node;
      positions.acked = Math.max(positions.acked, settled.stamp);
      positions.ackedMs = Math.max(positions.ackedMs, settled.atMs);
      positions.cleared = Math.max(positions.cleared, settled.cleared);
      positions.lostMs = positions.heardMs = heardMs;
      positions.isOwedRestore = false;
    }
  }

  takeForgotten(forgotten: readonly Forgetting[], nowMs: number): void {
    const { fleet, clock } = this.engine.context;
    const { offsetMs } = clock;
    for (const { name, version } of forgotten) {
      this.forgot(name, version);
      const node = fleet.named(name);
      if (!node || node.isElsewhere || (node.absentSinceMs ?? Infinity) + offsetMs > version)
        continue;
      this.engine.forget(node, nowMs);
    }
  }
}
