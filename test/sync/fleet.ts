/** Small fleets of model nodes around one real engine. */
import type { EngineOptions } from "../../src/sync/fleet/options.js";
import { table, type TableConfig } from "../simulation/stick-table.js";
import type { Update } from "../simulation/wire.js";
import { World, type FakeNode, type NodeOptions } from "../simulation/world.js";

export { table };

export const LOCAL = "/t.local";
export const CLUSTER = "/t.clust";

/** `cluster` is what the cluster table has besides. */
export function pair(store: string, both: Partial<TableConfig> = {}, cluster = both) {
  return [table(LOCAL, store, both), table(CLUSTER, store, { ...both, ...cluster })];
}

/** One node for each list of tables, all in sync. */
export function fleet(
  configs: TableConfig[][],
  options: Partial<EngineOptions> = {},
  nodeOptions: Partial<NodeOptions> = {},
) {
  const world = new World();
  const { engine, notices } = world.addSidecar(options);
  const nodes = configs.map((tables) => world.addNode(tables, nodeOptions));
  world.settle();
  return {
    world,
    engine,
    notices,
    nodes,
    wait: (spanMs = 50) => world.clock.advance(spanMs),
    /** What each node reads. */
    readings: (cell: string, name = CLUSTER, key = "k") =>
      nodes.map((node) => node.read(name, key, cell)),
  };
}

/** Collects the updates that the node is sent from now on. */
export function updatesTo(node: FakeNode) {
  const updates: Update[] = [];
  node.onUpdate = (update) => updates.push(update);
  return updates;
}
