/** The stage on the simulation's model of HAProxy, with real engines and a virtual clock. */
import { shardOf } from "../simulation/shards.js";
import { Broadcast, Site, StoredSidecar } from "../simulation/site.js";
import { table } from "../simulation/stick-table.js";
import type { Version } from "../simulation/versions.js";
import { World, type FakeNode } from "../simulation/world.js";
import { Node, Stage, TABLES, type Field, type Sidecar, type SidecarOptions } from "./stage.js";

/** Ample for a change to be stored, and for sites to meet. The model reports neither. */
const STORED_MS = 1000;
const MET_MS = 2000;

/** The model's commands take a pair by its stem. */
const stemOf = (name: string) => `/${name.replace(/\.(local|clust)$/, "")}`;

class ModelSidecar implements Sidecar {
  private joinedMs: number;

  constructor(
    private readonly world: World,
    readonly name: string,
    readonly stored: StoredSidecar,
  ) {
    this.joinedMs = world.clock.nowMs;
  }

  get isRunning() {
    return this.stored.isRunning;
  }

  async kill() {
    this.stored.kill();
  }

  async start() {
    this.stored.start();
    this.joinedMs = this.world.clock.nowMs;
  }

  async set(name: string, key: string, data: Partial<Record<Field, number>>) {
    await this.stored.set(stemOf(name), key, data);
    return undefined;
  }

  async clear(name: string, key?: string) {
    await this.stored.clear(stemOf(name), key);
    return undefined;
  }

  forget(node: Node) {
    return this.stored.forget((node as ModelNode).fake.name);
  }

  cutRedis() {
    (this.stored as Site).isCutOff = true;
  }

  healRedis() {
    (this.stored as Site).isCutOff = false;
    this.joinedMs = this.world.clock.nowMs;
  }

  async sees(node: Node) {
    const { fake } = node as ModelNode;
    if (!fake.connections.some(({ sidecar }) => sidecar === this.stored)) return "absent";
    return fake.isInSync ? "inSync" : "connected";
  }

  async hears() {
    return (this.stored as Site).isUp && this.world.clock.nowMs >= this.joinedMs + MET_MS;
  }
}

const storedOf = (sidecar: Sidecar) => (sidecar as ModelSidecar).stored;

class ModelNode extends Node {
  readonly fake: FakeNode;
  private changedMs = -Infinity;

  constructor(
    private readonly world: World,
    name: string,
    options: Node["options"],
    version: Version,
  ) {
    super(name, options);
    const { tables = TABLES, delayMs = 1, isSharded } = options;
    const peers = this.peers.map(storedOf);
    if (isSharded) peers.forEach((peer, index) => (peer.shard = index + 1));
    this.fake = world.addNode(
      tables.map(({ name, store, expireMs }) => table(`/${name}`, store.join(" "), { expireMs })),
      { peers, version, delayMs: () => delayMs, redialsSlowly: true },
    );
    this.isRunning = true;
  }

  async track(name: string, key: string, gpt0?: number) {
    const { store } = (this.options.tables ?? TABLES).find((each) => each.name === name)!;
    const added: Record<string, number> = store.includes("http_req_cnt") ? { http_req_cnt: 1 } : {};
    this.fake.track(`/${name}`, key, added, gpt0 === undefined ? {} : { gpt0 });
    this.changedMs = this.world.clock.nowMs;
    this.world.clock.advance(1);
  }

  async read(name: string, key: string, field: Field) {
    return this.fake.read(`/${name}`, key, field) as number;
  }

  async kill() {
    this.isRunning = false;
    this.fake.cutOff();
  }

  async start(peers = this.peers) {
    this.isRunning = true;
    this.fake.restart();
    this.dial(peers);
    this.fake.mend();
  }

  async reload(peers = this.peers) {
    this.fake.reload();
    this.dial(peers);
  }

  async hasLearned() {
    return this.fake.process.state === "inSync";
  }

  async isStoredBy() {
    return this.world.clock.nowMs >= this.changedMs + STORED_MS;
  }

  protected setLink(sidecar: Sidecar, state: "cut" | "open") {
    if (state === "cut") this.fake.hangUp(storedOf(sidecar));
    this.dial(this.peers);
  }

  /** The model cuts a node off from all its peers or none, so one behind a cut is left unlisted. */
  private dial(peers: readonly Sidecar[]) {
    this.peers = peers;
    this.fake.peers = peers.filter((peer) => !this.cutFrom.has(peer)).map(storedOf);
    this.fake.redial();
  }
}

export class ModelStage extends Stage {
  protected readonly pollMs = 10;
  protected readonly holdMs = 15_000;
  readonly world = new World();
  private readonly redis = new Broadcast(this.world);

  constructor(private readonly version: Version) {
    super();
  }

  get nowMs() {
    return this.world.clock.nowMs;
  }

  async pass(spanMs: number) {
    this.world.clock.advance(Math.max(0, spanMs));
  }

  keyInShards(local: 1 | 2, cluster: 1 | 2) {
    for (let number = 1; ; number++) {
      const key = `k${number}`;
      if (shardOf("/t.local", key) === local && shardOf("/t.clust", key) === cluster) return key;
    }
  }

  protected async startSidecar(name: string, { isSite, forgetAfterMs }: SidecarOptions) {
    const options = forgetAfterMs ? { forgetAfterMs } : {};
    const stored = isSite ? this.redis.addSite(0, options) : StoredSidecar.add(this.world, options);
    return new ModelSidecar(this.world, name, stored);
  }

  protected async startNode(name: string, options: Node["options"]) {
    return new ModelNode(this.world, name, options, this.version);
  }
}
