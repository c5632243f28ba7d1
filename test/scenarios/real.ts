/** The stage on real HAProxy, `stickd serve` and Redis. Nodes are read and changed through rules. */
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { request, type IncomingMessage } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { unacknowledged } from "../support/crash.js";
import type { Version } from "../support/find-haproxy.js";
import { Haproxy, type Config } from "../support/haproxy.js";
import { Link } from "../support/link.js";
import { HOST } from "../support/ports.js";
import { RedisServer } from "../support/redis.js";
import type { Scope } from "../support/scope.js";
import { Stickd } from "../support/stickd.js";
import { Node, Stage, TABLES } from "./stage.js";
import type { Field, NodeOptions, Outcome, Sidecar, SidecarOptions, Table } from "./stage.js";

const TOKEN = "a-token-for-scenarios";

export interface RealNodeOptions extends NodeOptions {
  /** More of haproxy.cfg, given the port of the node's own frontend. */
  readonly config?: (httpPort: number) => Pick<Config, "tables" | "rules" | "sections">;
}

interface PeerList {
  peers: { name: string; status: string; inSync: boolean }[];
  redis?: { status: string };
  sidecars?: { inSync: boolean }[];
}

class RealSidecar implements Sidecar {
  isRunning = false;

  constructor(
    readonly name: string,
    readonly stickd: Stickd,
    private readonly redisLink?: Link,
  ) {}

  async kill() {
    this.isRunning = false;
    await this.stickd.kill();
  }

  async start() {
    await this.stickd.start();
    this.isRunning = true;
  }

  set(table: string, key: string, data: Partial<Record<Field, number>>) {
    return this.change("PUT", `tables/${table}/entries/${key}`, { data });
  }

  clear(table: string, key?: string) {
    const which = key === undefined ? "?all=true" : `/${key}`;
    return this.change("DELETE", `tables/${table}/entries${which}`);
  }

  async forget(node: Node) {
    await this.call("DELETE", `peers/${node.name}`);
  }

  cutRedis() {
    this.redisLink!.cut();
  }

  healRedis() {
    this.redisLink!.heal();
  }

  async sees(node: Node) {
    const { peers } = await this.call<PeerList>("GET", "peers");
    const peer = peers.find(({ name }) => name === node.name);
    if (peer?.status !== "ESTA") return "absent";
    return peer.inSync ? "inSync" : "connected";
  }

  async hears(sites: number) {
    const { redis, sidecars = [] } = await this.call<PeerList>("GET", "peers");
    return redis?.status === "up" && sidecars.filter(({ inSync }) => inSync).length >= sites;
  }

  private async change(method: string, path: string, body?: object): Promise<Outcome> {
    const { applied, pending } = await this.call<Outcome>(method, path, body);
    return { applied, pending };
  }

  private async call<T>(method: string, route: string, body?: object): Promise<T> {
    const headers = { authorization: `Bearer ${TOKEN}` };
    const [port, path] = [this.stickd.ports.http, `/v1/${route}`];
    const call = request({ host: HOST, port, method, path, headers, agent: false });
    call.end(body && JSON.stringify(body));
    const [response] = (await once(call, "response")) as [IncomingMessage];
    const answer = await text(response);
    if (response.statusCode !== 200) throw new Error(`${method} ${path} answered ${answer}`);
    return JSON.parse(answer) as T;
  }
}

function tableLine({ name, store, expireMs }: Table) {
  const expire = expireMs > 0 ? `expire ${expireMs}ms ` : "";
  return `table ${name} type string len 32 size 100k ${expire}store ${store.join()}`;
}

function rulesFor({ name, store }: Table) {
  const answer = "http-request return status 200 content-type text/plain lf-string";
  return [
    `http-request track-sc0 urlp(key) table fleet/${name} if { path /track/${name} }`,
    ...store.map(
      (field) =>
        `${answer} %[urlp(key),table_${field}(fleet/${name})] if { path /read/${name}/${field} }`,
    ),
  ];
}

export class RealNode extends Node {
  private readonly links = new Map<Sidecar, Link>();

  constructor(
    private readonly scope: Scope,
    readonly haproxy: Haproxy,
    override readonly options: RealNodeOptions & Node["options"],
  ) {
    super(haproxy.name, options);
  }

  /** How many connections it has made to the sidecar. */
  dials(sidecar: Sidecar) {
    return this.links.get(sidecar)!.connections;
  }

  async track(table: string, key: string, gpt0?: number) {
    await this.get(`/track/${table}?key=${key}${gpt0 === undefined ? "" : `&gpt0=${gpt0}`}`);
  }

  async read(table: string, key: string, field: Field) {
    return Number(await this.get(`/read/${table}/${field}?key=${key}`));
  }

  async kill() {
    this.isRunning = false;
    await this.haproxy.kill();
  }

  async start(peers = this.peers) {
    await this.haproxy.start(await this.configure(peers));
    this.isRunning = true;
  }

  async reload(peers = this.peers) {
    await this.haproxy.reload(await this.configure(peers));
  }

  override async isAnsweredBy(sidecar: Sidecar) {
    if (!this.reachable.includes(sidecar)) return true;
    return (await this.haproxy.peerStatus(sidecar.name)) === "ESTA";
  }

  hasLearned() {
    return this.haproxy.inSync();
  }

  async isStoredBy(sidecar: Sidecar) {
    // A shard acknowledges its own keys only, so there this tells of the latest change alone.
    const takers = this.options.isSharded ? this.reachable : [sidecar];
    const behind = await Promise.all(takers.map(({ name }) => unacknowledged(this.haproxy, name)));
    return behind.includes(0);
  }

  protected setLink(sidecar: Sidecar, state: "cut" | "open") {
    const link = this.links.get(sidecar)!;
    if (state === "cut") link.cut();
    else link.heal();
  }

  private async get(path: string) {
    const { status, body } = await this.haproxy.request({ path });
    if (status !== 200) throw new Error(`${this.name} answered ${path} with ${status}`);
    return body;
  }

  private async configure(peers: readonly Sidecar[]): Promise<Config> {
    const { tables = TABLES, isSharded, delayMs, config } = this.options;
    const { ports } = this.haproxy;
    this.peers = peers;
    const servers = [];
    for (const [index, peer] of peers.entries()) {
      const target = (peer as RealSidecar).stickd.ports.peer;
      const link = this.links.get(peer) ?? (await Link.start(this.scope, target, delayMs));
      this.links.set(peer, link);
      const shard = isSharded ? ` shard ${index + 1}` : "";
      servers.push(`server ${peer.name} ${HOST}:${link.port}${shard}`);
    }
    const more = config?.(ports.http) ?? {};
    const shards = isSharded ? `shards ${peers.length}\n` : "";
    const setTag = "http-request sc-set-gpt0(0) urlp(gpt0) if { urlp(gpt0) -m found }";
    return {
      localPeer: `${shards}bind ${HOST}:${ports.peer}\nserver ${this.name}`,
      peers: servers.join("\n"),
      tables: [...tables.map(tableLine), more.tables].join("\n"),
      rules: [...tables.flatMap(rulesFor), setTag, more.rules].join("\n"),
      sections: more.sections,
    };
  }
}

export class RealStage extends Stage<RealNode, RealNodeOptions> {
  protected readonly pollMs = 100;
  protected readonly holdMs = 3000;
  private redis?: Promise<RedisServer>;

  constructor(
    private readonly scope: Scope,
    private readonly version: Version,
  ) {
    super();
  }

  get nowMs() {
    return performance.now();
  }

  pass(spanMs: number) {
    return sleep(Math.max(0, spanMs));
  }

  keyInShards(local: 1 | 2, cluster: 1 | 2) {
    // As `show table` lists them on 3.0 to 3.4.
    return { "1,1": "k5", "1,2": "k9", "2,1": "k1", "2,2": "k3" }[`${local},${cluster}` as const];
  }

  protected async startSidecar(name: string, { isSite, forgetAfterMs }: SidecarOptions) {
    const { scope } = this;
    const tokenFile = join(await scope.tempDir(), "token");
    await writeFile(tokenFile, TOKEN, { mode: 0o600 });
    const args = ["--api-token-file", tokenFile];
    if (forgetAfterMs) args.push("--forget-after", `${forgetAfterMs}ms`);
    const redis = isSite ? await (this.redis ??= RedisServer.start(scope)) : undefined;
    const redisLink = redis && (await Link.start(scope, redis.port));
    if (redisLink) args.push("--redis", `redis://${HOST}:${redisLink.port}`);
    const sidecar = new RealSidecar(name, await Stickd.create(scope, { name, args }), redisLink);
    await sidecar.start();
    return sidecar;
  }

  protected async startNode(name: string, options: RealNode["options"]) {
    const haproxy = await Haproxy.create(this.scope, name, this.version);
    const node = new RealNode(this.scope, haproxy, options);
    await node.start();
    return node;
  }
}
