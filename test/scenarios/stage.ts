/** What a scenario can do and expect. `model.ts` and `real.ts` each provide it. */
import { inspect } from "node:util";
import type { Version } from "../support/find-haproxy.js";

export const KEY = "client";

export type Field = "gpt0" | "http_req_cnt";

/** A table of the peers section, with `type string len 32 size 100k`. */
export interface Table {
  readonly name: string;
  readonly store: readonly Field[];
  /** 0 for never. */
  readonly expireMs: number;
}

const HOUR_MS = 3_600_000;

export const TABLES: readonly Table[] = [
  { name: "bans", store: ["gpt0"], expireMs: HOUR_MS },
  { name: "t.local", store: ["gpt0", "http_req_cnt"], expireMs: HOUR_MS },
  { name: "t.clust", store: ["gpt0", "http_req_cnt"], expireMs: HOUR_MS },
];

/** Where a rule reads the fleet's value of what nodes write to `table`. */
export const viewOf = (table: string) => table.replace(/\.local$/, ".clust");

export interface SidecarOptions {
  /** Joins the stage's one Redis. */
  readonly isSite?: boolean;
  readonly forgetAfterMs?: number;
}

export interface NodeOptions {
  /** Every sidecar so far, by default. */
  readonly peers?: readonly Sidecar[];
  /** Gives the first of `peers` shard 1, the second shard 2, and so on. */
  readonly isSharded?: boolean;
  /** Each way, to each sidecar. */
  readonly delayMs?: number;
  readonly tables?: readonly Table[];
}

/** The answer to a command. The model runs a command only until it is stored, and gives none. */
export interface Outcome {
  readonly applied: string[];
  readonly pending: string[];
}

/** No step waits for its effect on the fleet: `Stage` has the ways to do that. */
export interface Sidecar {
  readonly name: string;
  readonly isRunning: boolean;
  kill(): Promise<void>;
  start(): Promise<void>;
  set(
    table: string,
    key: string,
    data: Partial<Record<Field, number>>,
  ): Promise<Outcome | undefined>;
  /** Without a key, the whole table. */
  clear(table: string, key?: string): Promise<Outcome | undefined>;
  forget(node: Node): Promise<void>;
  cutRedis(): void;
  healRedis(): void;
  /** How it sees the node. */
  sees(node: Node): Promise<"absent" | "connected" | "inSync">;
  /** Whether it is in sync with that many other sites. */
  hears(sites: number): Promise<boolean>;
}

export abstract class Node {
  isRunning = false;
  peers: readonly Sidecar[];
  protected readonly cutFrom = new Set<Sidecar>();

  constructor(
    readonly name: string,
    readonly options: NodeOptions & { peers: readonly Sidecar[] },
  ) {
    this.peers = options.peers;
  }

  /** One request that is tracked in the table, and sets its `gpt0` if that is given. */
  abstract track(table: string, key: string, gpt0?: number): Promise<void>;
  /** What a `table_*` converter gives, which leaves the entry alone. */
  abstract read(table: string, key: string, field: Field): Promise<number>;
  abstract kill(): Promise<void>;
  /** Starts with empty tables. Given `peers`, it has moved to them. */
  abstract start(peers?: readonly Sidecar[]): Promise<void>;
  /** Given `peers`, it moves to them. */
  abstract reload(peers?: readonly Sidecar[]): Promise<void>;
  /** Whether it is done learning, so that a reload hands its tables on. */
  /** After a reload, the sidecar can still see the old process while the new one dials. */
  isAnsweredBy?(sidecar: Sidecar): Promise<boolean>;

  abstract hasLearned(): Promise<boolean>;
  /** Whether the sidecar has acknowledged all its changes, which means that they are on disk. */
  abstract isStoredBy(sidecar: Sidecar): Promise<boolean>;
  protected abstract setLink(sidecar: Sidecar, state: "cut" | "open"): void;

  /** The running sidecars that it can dial. */
  get reachable() {
    return this.isRunning ? this.peers.filter((p) => p.isRunning && !this.cutFrom.has(p)) : [];
  }

  async count(requests: number, key = KEY) {
    for (let sent = 0; sent < requests; sent++) await this.track("t.local", key);
  }

  ban(table: string, key = KEY) {
    return this.track(table, key, 1);
  }

  lift(table: string, key = KEY) {
    return this.track(table, key, 0);
  }

  async restart(peers?: readonly Sidecar[]) {
    await this.kill();
    await this.start(peers);
  }

  /** Lasts until `heal`, across reloads and restarts. */
  cut(sidecars = this.peers) {
    for (const sidecar of sidecars) {
      this.cutFrom.add(sidecar);
      this.setLink(sidecar, "cut");
    }
  }

  heal() {
    for (const sidecar of this.cutFrom) {
      this.cutFrom.delete(sidecar);
      this.setLink(sidecar, "open");
    }
  }
}

type Probe<T> = () => T | Promise<T>;
/** A value to equal, or a test of one. */
export type Wanted<T> = T | ((value: T) => boolean);
export type Reading = Partial<Record<Field, Wanted<number>>>;

const meets = <T>(value: T, wanted: Wanted<T>) =>
  typeof wanted === "function" ? (wanted as (value: T) => boolean)(value) : value === wanted;

const show = (value: unknown) =>
  typeof value === "function" ? String(value) : inspect(value, { breakLength: Infinity, depth: 4 });

/** HAProxy dials again after 5 s, and a sidecar may wait 10 s for the other nodes. */
const PATIENCE_MS = 20_000;

export abstract class Stage<N extends Node = Node, O extends NodeOptions = NodeOptions> {
  readonly sidecars: Sidecar[] = [];
  readonly nodes: N[] = [];
  private readonly sites: Sidecar[] = [];

  /** How often a condition is tried. */
  protected abstract readonly pollMs: number;
  /** How long a result is watched before it is taken to stand. */
  protected abstract readonly holdMs: number;
  abstract get nowMs(): number;
  abstract pass(spanMs: number): Promise<void>;
  /** A key that, with two shards, has these in `t.local` and in `t.clust`. */
  abstract keyInShards(local: 1 | 2, cluster: 1 | 2): string;
  protected abstract startSidecar(name: string, options: SidecarOptions): Promise<Sidecar>;
  protected abstract startNode(name: string, options: O & N["options"]): Promise<N>;

  /** Sidecars are named s1, s2 and so on. */
  async addSidecar(options: SidecarOptions = {}) {
    const sidecar = await this.startSidecar(`s${this.sidecars.length + 1}`, options);
    this.sidecars.push(sidecar);
    if (options.isSite) this.sites.push(sidecar);
    return sidecar;
  }

  /** Nodes are named A, B and so on. */
  async addNode(options = {} as O) {
    const name = String.fromCharCode(65 + this.nodes.length);
    const node = await this.startNode(name, { peers: [...this.sidecars], ...options });
    this.nodes.push(node);
    return node;
  }

  /** One sidecar with the nodes A and B, at rest. */
  async fleet(sidecarOptions?: SidecarOptions, nodeOptions?: O) {
    const stickd = await this.addSidecar(sidecarOptions);
    const a = await this.addNode(nodeOptions);
    const b = await this.addNode(nodeOptions);
    await this.atRest();
    return { stickd, a, b };
  }

  /** The sites s1 with the node A and s2 with B, at rest. */
  async twoSites() {
    const s1 = await this.addSidecar({ isSite: true });
    const s2 = await this.addSidecar({ isSite: true });
    const a = await this.addNode({ peers: [s1] } as NodeOptions as O);
    const b = await this.addNode({ peers: [s2] } as NodeOptions as O);
    await this.atRest();
    await this.sitesMet();
    return { s1, s2, a, b };
  }

  /** Waits until each sidecar sees just the nodes that can dial it. */
  async connected() {
    for (const sidecar of this.sidecars.filter(({ isRunning }) => isRunning)) {
      for (const node of this.nodes) {
        await this.eventually(
          `${node.name} is connected to ${sidecar.name}`,
          async () =>
            (await node.isAnsweredBy?.(sidecar)) !== false &&
            (await sidecar.sees(node)) !== "absent",
          node.reachable.includes(sidecar),
        );
      }
    }
  }

  /** Waits for `connected`, and until each node is done learning and its changes are stored. */
  async settled() {
    await this.connected();
    for (const node of this.nodes.filter(({ isRunning }) => isRunning)) {
      await this.eventually(`${node.name} is done learning`, () => node.hasLearned(), true);
      for (const sidecar of node.reachable) {
        const what = `${sidecar.name} has stored the changes of ${node.name}`;
        await this.eventually(what, () => node.isStoredBy(sidecar), true);
      }
    }
  }

  /** Waits for `settled`, and for the sidecars too: a resync that is still to come can mend a fault. */
  async atRest() {
    await this.settled();
    for (const node of this.nodes) {
      for (const sidecar of node.reachable) {
        await this.eventually(
          `${node.name} at ${sidecar.name}`,
          () => sidecar.sees(node),
          "inSync",
        );
      }
    }
  }

  async sitesMet() {
    const sites = this.sites.filter(({ isRunning }) => isRunning);
    for (const site of sites) {
      await this.eventually(`${site.name} is in sync`, () => site.hears(sites.length - 1), true);
    }
  }

  async eventually<T>(what: string, probe: Probe<T>, wanted: Wanted<T>, withinMs = PATIENCE_MS) {
    for (const endMs = this.nowMs + withinMs; ; await this.pass(this.pollMs)) {
      const isLastTry = this.nowMs >= endMs;
      const value = await probe();
      if (meets(value, wanted)) return;
      if (isLastTry) throw new Error(`${what}: still ${show(value)} after ${withinMs} ms`);
    }
  }

  async holds<T>(what: string, probe: Probe<T>, wanted: Wanted<T>, spanMs = this.holdMs) {
    for (const endMs = this.nowMs + spanMs; ; await this.pass(Math.max(this.pollMs, spanMs / 15))) {
      const value = await probe();
      if (!meets(value, wanted)) throw new Error(`${what}: became ${show(value)}`);
      if (this.nowMs >= endMs) return;
    }
  }

  /** Waits until every node that can reach a sidecar reads this. */
  reaches(table: string, reading: Reading, key = KEY) {
    return this.eventually(...this.everywhere(table, reading, key));
  }

  /** Once all are connected, every node comes to read this and goes on to. So does a new node. */
  async stands(table: string, reading: Reading, key = KEY) {
    await this.connected();
    await this.reaches(table, reading, key);
    await this.holds(...this.everywhere(table, reading, key));
    const newcomer = await this.addNode({ ...this.nodes[0].options, peers: this.lastPeers() } as O);
    await this.reaches(table, reading, key);
    await this.eventually("the new node is done learning", () => newcomer.hasLearned(), true);
    await this.holds(...this.everywhere(table, reading, key), 0);
  }

  private lastPeers() {
    return this.nodes.findLast(({ reachable }) => reachable.length > 0)!.peers;
  }

  private everywhere(table: string, reading: Reading, key: string) {
    const fields = Object.keys(reading) as Field[];
    type Readings = Record<string, Partial<Record<Field, number>>>;
    const probe = async () => {
      const readings: Readings = {};
      for (const node of this.nodes.filter(({ reachable }) => reachable.length > 0)) {
        const values: Readings[string] = (readings[node.name] = {});
        for (const field of fields) values[field] = await node.read(table, key, field);
      }
      return readings;
    };
    const isRight = (readings: Readings) =>
      Object.keys(readings).length > 0 &&
      Object.values(readings).every((values) =>
        fields.every((f) => meets(values[f]!, reading[f]!)),
      );
    const wanted = fields.map((field) => `${field} ${show(reading[field])}`).join(", ");
    return [`${table} should read ${wanted}`, probe, isRight] as const;
  }
}

export interface Scenario<S = Stage> {
  readonly name: string;
  /**
   * The HAProxy that it runs on unless told otherwise. "none" leaves it to the model: real runs take
   * real time, so only some of a family of scenarios have one.
   */
  readonly haproxy?: Version | "none";
  /** The first HAProxy that has what it needs. */
  readonly since?: `${number}.${number}`;
  play(stage: S): Promise<void>;
}

export function runsOn({ since = "2.6" }: Pick<Scenario, "since">, version: string) {
  return version.localeCompare(since, "en", { numeric: true }) >= 0;
}
