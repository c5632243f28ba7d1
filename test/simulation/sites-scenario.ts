/**
 * One simulated run of several sites: rounds of traffic, commands and faults. After each, all must
 * come to agree with the ledger in time, and at the end the channel must fall quiet.
 */
import { assertWithin, checkSums } from "./checks.js";
import { Dice } from "./clock.js";
import { Fault } from "./ledger/excuses.js";
import { Ledger } from "./ledger/ledger.js";
import { KEYS, LOCAL, SHARED, STEM, STEMS } from "./setup.js";
import { someHaproxy, subjectsFor, tablesFor, WRITE_TO } from "./setup.js";
import { Broadcast, type Site } from "./site.js";
import { World, type FakeNode } from "./world.js";

const ROUNDS = 5;
const ROUND_MS = 1500;
const HEALING_MS = 10_000;
const MAX_SKEW_MS = 5000;
const NODE_DELAY_MS = 5;

export class SitesScenario {
  readonly world;
  readonly ledger;
  private readonly writeTo;
  private readonly dice;
  private readonly broadcast;
  /** The pair's keys that were cleared in this round. */
  private readonly cleared = new Set<string>();
  private plan: { atMs: number; act: () => unknown }[] = [];
  private healedAtMs = 0;
  private lastTag = 0;

  constructor(seed: number) {
    const dice = (this.dice = new Dice(seed));
    this.world = new World(dice);
    this.broadcast = new Broadcast(this.world);
    this.writeTo = dice.pick(WRITE_TO);
    const slowestMs = dice.pick([1, 5, 20]);
    const crossingMs = 2 * (slowestMs + NODE_DELAY_MS);
    this.ledger = new Ledger(this.world, { subjects: subjectsFor(this.writeTo), crossingMs });
    this.broadcast.delayMs = () => dice.between(0, slowestMs);
    for (let count = dice.between(2, 3); count > 0; count--) this.addSite();
    for (let count = dice.between(2, 4); count > 0; count--) this.addNode();
  }

  async run() {
    const { world, dice, broadcast } = this;
    world.settle(1000);
    this.ledger.settle();
    for (let round = 0; round < ROUNDS; round++) {
      this.planRound();
      const startMs = world.clock.nowMs;
      for (const { atMs, act } of this.plan.sort((a, b) => a.atMs - b.atMs)) {
        world.clock.advance(startMs + atMs - world.clock.nowMs);
        await act();
      }
      this.awaitAgreement();
      if (world.nodes.length > 2 && dice.chance(0.1)) await this.retire(dice.pick(world.nodes));
    }
    for (const node of world.nodes) {
      for (const key of KEYS) {
        const open = node.read("/conns.local", key, "conn_cur") as number;
        if (open > 0) node.track("/conns.local", key, { conn_cur: -open });
      }
    }
    this.awaitAgreement();
    const { batches } = broadcast;
    world.clock.advance(HEALING_MS);
    assertWithin("not quiet", "the number of batches at rest", broadcast.batches - batches, 0, 0);
    this.check();
    for (const { exchange } of broadcast.sites)
      assertWithin("malformed messages", "their number", exchange.counters.malformed, 0, 0);
  }

  private addSite() {
    this.ledger.skewMs = 2 * MAX_SKEW_MS;
    return this.broadcast.addSite(this.dice.between(-MAX_SKEW_MS, MAX_SKEW_MS), {
      writeTo: this.writeTo,
    });
  }

  private addNode() {
    const delayMs = () => this.dice.between(0, NODE_DELAY_MS);
    this.world.addNode(tablesFor(this.writeTo), {
      ...someHaproxy(this.dice),
      delayMs,
      peers: this.somePeers(),
    });
  }

  private somePeers() {
    const { dice, broadcast } = this;
    return [
      ...new Set(Array.from({ length: dice.pick([1, 1, 2]) }, () => dice.pick(broadcast.sites))),
    ];
  }

  private planRound() {
    const { world, dice } = this;
    const sometime = (act: (node: FakeNode) => unknown) =>
      this.plan.push({ atMs: dice.between(0, ROUND_MS), act: () => act(dice.pick(world.nodes)) });
    this.plan = [];
    this.cleared.clear();
    for (let count = dice.pick([0, 10, 40]); count > 0; count--)
      sometime((node) => this.request(node, dice.pick(KEYS)));
    if (this.broadcast.sites.length < 4 && dice.chance(0.2))
      sometime((node) => this.move(node, [this.addSite()], 30));
    for (const name of [STEM, SHARED]) {
      if (dice.chance(0.08)) sometime(() => this.clear(name));
      for (const key of KEYS) {
        for (let count = dice.pick([0, 0, 1, 1, 3]); count > 0; count--) {
          const roll = dice.fraction();
          if (roll < 0.65) sometime((node) => this.write(node, name, key));
          else if (roll < 0.85) sometime(() => this.set(name, key));
          else sometime(() => this.clear(name, key));
        }
      }
    }
    for (let count = dice.pick([0, 1, 2, 4]); count > 0; count--)
      sometime((node) => this.disturb(node));
  }

  private request(node: FakeNode, key: string) {
    const burst = this.dice.pick([1, 7, 500]);
    node.track("/brief.local", key, { http_req_cnt: burst, http_req_rate: burst });
    const isOpen = node.read("/conns.local", key, "conn_cur") !== 0;
    node.track("/conns.local", key, { conn_cur: isOpen && this.dice.chance(0.6) ? -1 : 1 });
    node.track(LOCAL, key, { http_req_cnt: 1, bytes_in_cnt: 2 ** 52 + 1 });
    this.touched(key);
  }

  private touched(key: string) {
    const { mayLastUntil, clock } = this.world;
    mayLastUntil.set(`${STEM} ${key}`, clock.nowMs + STEMS[STEM].expireMs);
  }

  private write(node: FakeNode, name: string, key: string) {
    const target = name === STEM ? LOCAL : name;
    const isLift = node.read(target, key, "gpt0") !== 0 && this.dice.chance(0.5);
    node.set(target, key, { gpt0: isLift ? 0 : ++this.lastTag });
    if (name === STEM) this.touched(key);
  }

  private someSiteWith(name: string) {
    const sites = this.broadcast.sites.filter((site) => site.serves(name));
    return sites.length > 0 ? this.dice.pick(sites) : undefined;
  }

  private async set(name: string, key: string) {
    const site = this.someSiteWith(name);
    if (!site) return;
    await site.set(name, key, { gpt0: ++this.lastTag });
    if (name !== STEM) return;
    this.touched(key);
    // A clear just before may pass for the later command.
    if (!this.cleared.has(key)) this.keep(name, key, this.world.clock.nowMs + STEMS[STEM].expireMs);
  }

  private keep(name: string, key: string, endMs: number) {
    const { keptUntil } = this.world;
    keptUntil.set(`${name} ${key}`, Math.max(endMs, keptUntil.get(`${name} ${key}`) ?? 0));
  }

  private async clear(name: string, key?: string) {
    const site = this.someSiteWith(name);
    if (!site) return;
    await site.clear(name, key);
    if (name !== STEM) return;
    for (const each of key ? [key] : KEYS) {
      this.world.keptUntil.delete(`${name} ${each}`);
      this.cleared.add(each);
    }
  }

  private disturb(node: FakeNode) {
    const { dice, broadcast } = this;
    const site = dice.pick(broadcast.sites);
    const spanMs = dice.pick([30, 500, 3000, 12_000]);
    const fault = dice.pick([
      "outage",
      "cutOff",
      "loss",
      "kill",
      "move",
      "cut",
      "reload",
      "restart",
    ]);
    this.world.note(`FAULT ${fault} ${site.name} ${node.name} ${spanMs} ms`);
    if (fault === "outage" && broadcast.isUp) {
      broadcast.isUp = false;
      this.heal(spanMs, () => (broadcast.isUp = true));
    } else if (fault === "cutOff") {
      site.isCutOff = true;
      this.heal(spanMs, () => (site.isCutOff = false));
    } else if (fault === "loss") {
      broadcast.setLossRate(0.3);
      this.heal(spanMs, () => broadcast.setLossRate(0));
    } else if (fault === "kill" && site.isRunning) {
      site.kill();
      this.heal(spanMs, () => site.start());
    } else if (fault === "move") {
      this.move(node, this.somePeers(), spanMs);
    } else if (fault === "cut") {
      this.move(node, node.peers as Site[], spanMs);
    } else if (fault === "restart") {
      node.restart(spanMs);
      this.heal(spanMs, () => undefined);
    } else if (fault === "reload") {
      node.reload({ dialMs: dice.between(0, 60), handOverMs: dice.between(0, 60) });
      this.heal(60, () => undefined);
    }
  }

  private move(node: FakeNode, peers: Site[], spanMs: number) {
    node.peers = peers;
    node.cut(spanMs);
    this.heal(spanMs, () => undefined);
  }

  private heal(afterMs: number, mend: () => unknown) {
    const { clock } = this.world;
    clock.after(afterMs, mend);
    this.healedAtMs = Math.max(this.healedAtMs, clock.nowMs + afterMs);
  }

  /** The node goes for good, and an operator has it forgotten at one site. */
  private async retire(node: FakeNode) {
    const { world } = this;
    node.peers = [];
    node.cut(0);
    world.nodes.splice(world.nodes.indexOf(node), 1);
    world.clock.advance(200);
    const site = this.dice.pick(this.broadcast.sites);
    await site.forget(node.name);
    for (const stem of [STEM, "/brief"]) {
      for (const key of KEYS) this.keep(stem, key, node.find(`${stem}.local`, key)?.endMs ?? 0);
    }
    this.awaitAgreement();
  }

  private awaitAgreement() {
    const { clock } = this.world;
    clock.advance(Math.max(0, this.healedAtMs - clock.nowMs));
    // A process that gets no hand-over first waits 5 s for one.
    const lastMs = clock.nowMs + 5000 + HEALING_MS;
    clock.advance(2000);
    for (;;) {
      try {
        this.check();
        break;
      } catch (error) {
        if (clock.nowMs >= lastMs) throw error;
        if (clock.nowMs + 500 >= lastMs) this.touchCleared();
        clock.advance(500);
      }
    }
    this.ledger.settle();
    this.world.note("all agree");
  }

  /**
   * Both sidecars of one node clear it, and neither hears the other's zeros. If they do so far apart,
   * their sums can differ until the node next reports the key.
   */
  private touchCleared() {
    for (const node of this.world.nodes.filter(({ peers }) => peers.length > 1))
      for (const key of this.cleared) this.request(node, key);
  }

  private check() {
    const { world } = this;
    this.ledger.check();
    checkSums(world);
    const behind = world.nodes.find((node) => !node.isInSync);
    if (behind) throw new Fault("not in sync", behind.name);
  }
}
