/** Which nodes are connected to other sidecars, and which an operator has had forgotten. */
import type { Engine } from "../sync/engine.js";
import { MAX_NODES } from "../sync/fleet/fleet.js";
import type { Status } from "./message.js";
import type { Remote } from "./remote.js";

/** Three statuses. */
const IN_SYNC_MS = 1500;

export class RemoteNodes {
  /** By the shared clock, oldest first. */
  private readonly forgotten = new Map<string, number>();

  constructor(private readonly engine: Engine) {}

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
  recentlyForgotten(sharedMs: number): Status["forgotten"] {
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

  update(remotes: Iterable<Remote>, nowMs: number): void {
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
  noteComplete(remotes: readonly Remote[]): void {
    for (const node of this.engine.context.fleet.nodes) {
      node.isRelayedInFull = remotes.some(({ nodeNames }) => nodeNames.has(node.name));
      if (node.isRelayedInFull || node.restoredStamp > 0) node.isStranger = false;
    }
  }

  takeStatus(from: Remote, status: Status, offsetMs: number, nowMs: number): void {
    const { fleet } = this.engine.context;
    // It passes our changes on to its nodes, so we owe them none if they come here later.
    const settled = from.settledStamp(fleet.stamp, nowMs);
    for (const { name, isInSync } of status.nodes) {
      const node = fleet.named(name);
      if (node)
        node.inSyncElsewhereUntilMs = isInSync ? nowMs - from.lagMs + IN_SYNC_MS : -Infinity;
      if (!node || node.isConnected || !isInSync) continue;
      node.ackedStamp = Math.max(node.ackedStamp, settled);
      node.clearedStamp = Math.max(node.clearedStamp, from.clearedStamp);
    }
    for (const { name, version } of status.forgotten) {
      this.forgot(name, version);
      const node = fleet.named(name);
      if (!node || node.isElsewhere || (node.absentSinceMs ?? Infinity) + offsetMs > version)
        continue;
      this.engine.forget(node, nowMs);
    }
  }
}
