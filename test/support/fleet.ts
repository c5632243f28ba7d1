// Builds a scenario: HAProxy nodes named lb1, lb2 … that list each sidecar as a peer.
import type { Version } from "./find-haproxy.js";
import { Haproxy, type Config } from "./haproxy.js";
import { Link } from "./link.js";
import { HOST } from "./ports.js";
import type { Scope } from "./scope.js";
import { Stickd, type StickdOptions } from "./stickd.js";

/** The pieces of configuration given here go to every node, unless the node has its own. */
export interface FleetOptions extends Config {
  /** How many nodes of any version, or each node's version, with or without its own configuration. */
  nodes: number | readonly (Version | (Config & { version?: Version }))[];
  /** One sidecar by default. A list gives several, or none. */
  stickd?: StickdOptions | StickdOptions[];
  /** Makes the nodes dial through links, at `node.link`, with this delay each way. */
  link?: { delayMs?: number };
  /** Makes the nodes peer with each other too. */
  mesh?: boolean;
}

export class Fleet {
  constructor(
    private readonly scope: Scope,
    readonly nodes: Haproxy[],
    readonly sidecars: Stickd[],
  ) {}

  get stickd(): Stickd {
    return this.sidecars[0];
  }

  /** Starts the sidecars, then the nodes, and waits until all are connected. */
  async start(): Promise<void> {
    await Promise.all(this.sidecars.map((sidecar) => sidecar.start()));
    await this.each((node) => node.start());
    await this.connected();
  }

  /** Runs on all nodes at once, and gives the results in node order. */
  each<T>(action: (node: Haproxy, index: number) => T | Promise<T>): Promise<T[]> {
    return Promise.all(this.nodes.map(action));
  }

  /** What `each` gives when all nodes agree. */
  all<T>(value: T): T[] {
    return this.nodes.map(() => value);
  }

  /** One field of one key, as each node reads it. */
  values(table: string, key: string, field: string): Promise<(number | string | undefined)[]> {
    return this.each((node) => node.value(table, key, field));
  }

  /** Waits until every node is connected to every sidecar. */
  async connected(): Promise<void> {
    for (const { name } of this.sidecars) {
      await this.scope.waitFor(
        () => this.each((node) => node.peerStatus(name)),
        this.nodes.map(() => "ESTA"),
      );
    }
  }

  /** Waits until every node is done learning, which takes a node without a sidecar 5 s. */
  async inSync(): Promise<void> {
    await this.scope.waitFor(
      () => this.each((node) => node.inSync()),
      this.nodes.map(() => true),
    );
  }
}

/** Configures a fleet and starts nothing, for scenarios in which the order of starting matters. */
export async function createFleet(scope: Scope, options: FleetOptions): Promise<Fleet> {
  const { nodes: wanted, stickd = {}, link, mesh, ...common } = options;
  const specs = (typeof wanted === "number" ? Array<Version>(wanted).fill("2.6+") : wanted).map(
    (spec) => (typeof spec === "string" ? { version: spec } : spec),
  );
  const sidecars = await Promise.all([stickd].flat().map((each) => Stickd.create(scope, each)));
  const nodes = await Promise.all(
    specs.map(({ version }, index) => Haproxy.create(scope, `lb${index + 1}`, version)),
  );

  for (const [index, node] of nodes.entries()) {
    const config: Config = { ...common, ...specs[index] };
    const lines = [config.peers ?? ""];
    for (const peer of [...sidecars, ...(mesh ? nodes.filter((other) => other !== node) : [])]) {
      const via = link && (await Link.start(scope, peer.ports.peer, link.delayMs));
      if (via) node.links.push(via);
      const keyword = config.localPeer ? "server" : "peer";
      lines.push(`${keyword} ${peer.name} ${HOST}:${via?.port ?? peer.ports.peer}`);
    }
    node.config = { ...config, peers: lines.join("\n  ") };
  }
  return new Fleet(scope, nodes, sidecars);
}

export async function startFleet(scope: Scope, options: FleetOptions): Promise<Fleet> {
  const fleet = await createFleet(scope, options);
  await fleet.start();
  return fleet;
}
