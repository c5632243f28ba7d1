/**
 * Floods of small tables, and pods that are replaced under new names, with keep-counts on. The
 * oracle counts the requests served and the bans ordered. It reads a node's table only to tell
 * whether a request met an evicted entry.
 */
import { Dice } from "./clock.js";
import { Fault, tally } from "./ledger/excuses.js";
import { StoredSidecar } from "./site.js";
import { table, type TableConfig } from "./stick-table.js";
import { FakeNode, World } from "./world.js";

const [LOCAL, CLUSTER, SHARED] = ["/t.local", "/t.clust", "/bans"];
/** Where an operator's timed ban is set, and where rules read it. These never fill. */
const TIMED = [
  ["/timed", "/timed"],
  ["/slow", "/slow.clust"],
];
const COUNT = "http_req_cnt";
const KEYS = ["a", "b", "c", "d"];
const STEPS = 60;
const FORGET_AFTER_MS = 4000;
/** Several round trips, and a commit. */
const QUIET_MS = 300;
const LATEST_ENDING_MS = 1000;

/**
 * - `no-lower-count`: the new entry's first report is no lower than the old one's last.
 * - `evicted-before-sent`: the node was apart from the request until the eviction.
 * - `evicted-while-apart`: the node may have no old entry left by which to tell this from a restart.
 * - `counted-while-forgotten`: what a forgotten node brings back is taken off the kept counts, all of it.
 */
type Excuse =
  "no-lower-count" | "evicted-before-sent" | "evicted-while-apart" | "counted-while-forgotten";

class Client {
  served = 0;
  ban = 0;
  sharedBan = 0;
  /** Since the last reading: how many requests each loss may have taken. */
  readonly doubts = new Map<Excuse, number>();
  mayLoseBan: Excuse | undefined;
  /** What each node's entry held when stickd last heard of it. */
  readonly heard = new Map<FakeNode, { count: number; ban: number }>();

  constructor(readonly key: string) {}
}

export class FloodScenario {
  readonly world: World;
  readonly ledger = { used: new Map<Excuse, number>() };
  private readonly dice: Dice;
  private readonly sidecar: StoredSidecar;
  private readonly tables: TableConfig[];
  private readonly size: number;
  private readonly isSizeKnown: boolean;
  private readonly isClusterSmall: boolean;
  private readonly clients = KEYS.map((key) => new Client(key));
  private timedBans: { name: string; key: string; endMs: number }[] = [];
  /** Gives each pod, flood key and ban a name or value of its own. */
  private serial = 0;

  constructor(seed: number) {
    const dice = (this.dice = new Dice(seed));
    this.world = new World(dice);
    const size = (this.size = dice.between(8, 20));
    this.isSizeKnown = dice.chance(0.5);
    this.isClusterSmall = dice.chance(0.3);
    const sized = (name: string, size?: number) =>
      table(name, `gpt0 ${COUNT}`, { expireMs: 3_600_000, size });
    this.tables = [
      sized(LOCAL, size),
      sized(CLUSTER, this.isClusterSmall ? 2 * size : undefined),
      sized(SHARED, size),
      ...["/timed", "/slow.local", "/slow.clust"].map((name) => sized(name)),
    ];
    this.sidecar = StoredSidecar.add(this.world, {
      keepCounts: true,
      forgetAfterMs: FORGET_AFTER_MS,
      tables: this.isSizeKnown ? this.tables.map(({ name, size }) => ({ name, size })) : [],
    });
    for (let pod = 0; pod < 3; pod++) this.world.nodes.push(this.newPod());
  }

  async run() {
    const { dice, world } = this;
    const steps: [weight: number, step: (node: FakeNode, client: Client) => unknown][] = [
      [6, (node, client) => this.visit(node, client)],
      [2, (node, client) => this.visit(node, client, ++this.serial)],
      [1, (node, client) => this.lift(node, client)],
      [3, (node, client) => this.visitShared(node, client)],
      [5, (node) => this.flood(node)],
      [2, (node) => this.replace(node)],
      [1, (node, client) => this.floodApart(node, client)],
      [1, (node) => node.reload()],
      [1, () => this.restartSidecar()],
      [1, (_, client) => this.clear(client)],
      [2, () => this.banForAWhile()],
      [2, () => world.clock.advance(dice.between(0, 2 * FORGET_AFTER_MS))],
    ];
    const choices = steps.flatMap(([weight, step]) => Array.from({ length: weight }, () => step));
    world.settle(QUIET_MS);
    for (let step = 0; step < STEPS; step++) {
      await dice.pick(choices)(dice.pick(world.nodes), dice.pick(this.clients));
      world.settle(QUIET_MS);
      this.checkTimedBans();
      if (!this.isClusterSmall) for (const client of this.clients) this.check(client);
    }
    world.clock.advance(2 * FORGET_AFTER_MS);
    this.checkTimedBans();
    for (const client of this.clients) this.visit(dice.pick(world.nodes), client);
  }

  private newPod() {
    const { dice } = this;
    const delayMs = dice.between(1, 20);
    return new FakeNode(this.world, `pod${++this.serial}`, this.tables, {
      delayMs: () => delayMs,
      capacity: 1000,
      hasTimedUpdates: true,
      firstId: 0,
      version: dice.pick(["2.6", "3.0", "3.2", "3.4"] as const),
      readsFirst: dice.chance(0.5),
    });
  }

  private serve(node: FakeNode, client: Client, requests: number, ban?: number) {
    for (let request = 0; request < requests; request++) {
      node.track(LOCAL, client.key, { [COUNT]: 1 }, ban === undefined ? {} : { gpt0: ban });
    }
    client.served += requests;
    if (ban !== undefined) [client.ban, client.mayLoseBan] = [ban, undefined];
  }

  private hear(node: FakeNode, client: Client) {
    const [count, ban] = [COUNT, "gpt0"].map((cell) => Number(node.read(LOCAL, client.key, cell)));
    if (count > 0) client.heard.set(node, { count, ban });
  }

  /** A small cluster table holds a key for certain only just after its request. */
  private visit(node: FakeNode, client: Client, ban?: number) {
    const heard = client.heard.get(node);
    if (heard?.count === 1 && node.read(LOCAL, client.key, COUNT) === 0) {
      tally(client.doubts, "no-lower-count");
      if (heard.ban !== 0 && !this.isSizeKnown) client.mayLoseBan = "no-lower-count";
    }
    this.serve(node, client, this.dice.between(1, 6), ban);
    this.hear(node, client);
    this.world.settle(QUIET_MS);
    this.check(client);
  }

  /** A 0 is a lift only where there is a ban. */
  private lift(node: FakeNode, client: Client) {
    if (node.read(LOCAL, client.key, "gpt0") !== 0) this.visit(node, client, 0);
  }

  /** The second request leaves a count that the next eviction will lower. */
  private visitShared(node: FakeNode, client: Client) {
    const { dice, world } = this;
    const request = (set = {}) => {
      node.track(SHARED, client.key, { [COUNT]: 1 }, set);
      world.settle(QUIET_MS);
    };
    request();
    if (dice.chance(0.5)) request();
    else request({ gpt0: (client.sharedBan = dice.chance(0.7) ? ++this.serial : 0) });
    const ban = this.agreed(SHARED, client.key, "gpt0");
    if (ban !== client.sharedBan) {
      throw new Fault("shared ban", `${client.key} reads ${ban}, not ${client.sharedBan}`);
    }
  }

  private flood(node: FakeNode, name = this.dice.pick([LOCAL, LOCAL, SHARED])) {
    for (let left = this.dice.between(1, 3 * this.size); left > 0; left--) {
      node.track(name, `flood${++this.serial}`, { [COUNT]: 1 });
      this.world.clock.advance(this.dice.between(0, 2));
    }
  }

  /** The node may be forgotten meanwhile. */
  private floodApart(node: FakeNode, client: Client) {
    const { dice, world } = this;
    const { key } = client;
    const heard = client.heard.get(node);
    const old = node.find(LOCAL, key);
    node.cutOff();
    const [before, after] = [dice.between(0, 4), dice.between(0, 4)];
    this.serve(node, client, before);
    const flooded = node.find(LOCAL, key);
    this.flood(node, LOCAL);
    if (!node.find(LOCAL, key)) tally(client.doubts, "evicted-before-sent", before);
    this.serve(node, client, after);
    const row = node.find(LOCAL, key);
    if (heard && row && (row !== old || row !== flooded)) {
      const count = Number(row.values[COUNT]);
      if (count < heard.count) tally(client.doubts, "evicted-while-apart", count);
      else tally(client.doubts, "no-lower-count", heard.count);
      if (count >= heard.count && heard.ban !== 0) client.mayLoseBan = "no-lower-count";
    }
    world.clock.advance(dice.between(0, 2 * FORGET_AFTER_MS));
    this.hear(node, client);
    node.mend();
    world.settle(QUIET_MS);
    const { positions } = this.sidecar.engine.context.fleet.named(node.name)!;
    if (positions.keptUntilMs > -Infinity)
      tally(client.doubts, "counted-while-forgotten", before + after);
    this.hear(node, client);
  }

  private replace(node: FakeNode) {
    const { nodes } = this.world;
    this.world.note(`${node.name} is replaced`);
    node.cutOff();
    nodes[nodes.indexOf(node)] = this.newPod();
  }

  private restartSidecar() {
    this.sidecar.kill();
    this.world.clock.advance(this.dice.between(0, 6000));
    this.sidecar.start();
  }

  private async clear(client: Client) {
    await this.sidecar.clear("/t", client.key);
    Object.assign(client, { served: 0, ban: 0, mayLoseBan: undefined });
    client.doubts.clear();
    client.heard.clear();
  }

  private async banForAWhile() {
    const { dice } = this;
    const [stem, name] = dice.pick(TIMED);
    const [key, ttlMs] = [dice.pick(KEYS), dice.between(1000, 10_000)];
    this.timedBans = this.timedBans.filter((ban) => ban.name !== name || ban.key !== key);
    this.timedBans.push({ name, key, endMs: this.world.clock.nowMs + ttlMs });
    await this.sidecar.set(stem, key, { gpt0: 1 }, ttlMs);
  }

  private checkTimedBans() {
    for (const { name, key, endMs } of this.timedBans) {
      const lateMs = this.world.clock.nowMs - endMs;
      if (lateMs >= 0 && lateMs <= LATEST_ENDING_MS) continue;
      const wrong = this.world.nodes.find(
        (node) => node.read(name, key, "gpt0") !== Number(lateMs < 0),
      );
      if (!wrong) continue;
      const kind = lateMs < 0 ? "ended early" : "ended late";
      throw new Fault(kind, `${name} ${key} on ${wrong.name}, ${lateMs} ms after its end`);
    }
  }

  private agreed(name: string, key: string, cell: string) {
    const values = this.world.nodes.map((node) => Number(node.read(name, key, cell)));
    if (new Set(values).size === 1) return values[0];
    throw new Fault("nodes differ", `${cell} of ${name} ${key} reads ${values.join(" ")}`);
  }

  /** What was lost is taken off the books, so that one excuse cannot hide a later loss. */
  private check(client: Client) {
    const { key, doubts, served } = client;
    const count = this.agreed(CLUSTER, key, COUNT);
    const detail = `${key} reads ${count} after ${served} requests`;
    if (count > served) throw new Fault("counted twice", detail);
    let missing = served - count;
    for (const [excuse, most] of doubts) {
      if (missing > 0 && most > 0) tally(this.ledger.used, excuse);
      missing -= most;
    }
    if (missing > 0) throw new Fault("count lost", detail);

    const ban = this.agreed(CLUSTER, key, "gpt0");
    if (ban !== client.ban) {
      if (ban !== 0 || !client.mayLoseBan) {
        throw new Fault(ban ? "wrong ban" : "ban lost", `${key} reads ${ban}, not ${client.ban}`);
      }
      tally(this.ledger.used, client.mayLoseBan);
    }
    Object.assign(client, { served: count, ban, mayLoseBan: undefined });
    doubts.clear();
  }
}
