/**
 * One simulated run of several sites: rounds of traffic, commands and faults. After each, all must
 * come to agree with the model in time, and at the end the channel must fall quiet.
 */
import { assertWithin, checkSums } from "./checks.js";
import { Dice } from "./clock.js";
import { KEYS, SHARED, STEMS, tablesFor } from "./setup.js";
import { Broadcast, type Site } from "./site.js";
import { assertHolds, CLUSTER, LOCAL } from "./tag-model.js";
import { World, type FakeNode } from "./world.js";

const ROUNDS = 5;
const ROUND_MS = 1500;
const HEALING_MS = 10_000;
const STEM = "/lasting";

/** A tag's value. A write whose connection broke may be lost, and then any one of these may stand. */
interface Expected {
  values: number[];
  mustWin?: () => boolean;
}

export class SitesScenario {
  readonly world;
  readonly writeTo;
  private readonly dice;
  private readonly broadcast;
  private readonly tags = new Map<string, Expected>();
  /** By node and key. */
  private readonly counts = new Map<string, { least: number; most: number }>();
  private plan: { atMs: number; act: () => unknown }[] = [];
  private healedAtMs = 0;
  private lastTag = 0;

  constructor(seed: number) {
    const dice = (this.dice = new Dice(seed));
    this.world = new World(dice);
    this.broadcast = new Broadcast(this.world);
    this.writeTo = dice.pick(["undeclared", "native", "emulate"] as const);
    const slowestMs = dice.pick([1, 5, 20]);
    this.broadcast.delayMs = () => dice.between(0, slowestMs);
    for (let count = dice.between(2, 3); count > 0; count--) this.addSite();
    for (let count = dice.between(2, 4); count > 0; count--) this.addNode();
  }

  async run() {
    const { world, dice, broadcast } = this;
    world.settle(1000);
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
    assertWithin("the number of batches at rest", broadcast.batches - batches, 0, 0);
    this.check();
    for (const { exchange } of broadcast.sites)
      assertWithin("the number of malformed messages", exchange.counters.malformed, 0, 0);
  }

  private addSite() {
    return this.broadcast.addSite(this.dice.between(-5000, 5000), { writeTo: this.writeTo });
  }

  private addNode() {
    const delayMs = () => this.dice.between(0, 5);
    this.world.addNode(tablesFor(this.writeTo), { delayMs, peers: this.somePeers() });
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
    for (let count = dice.pick([0, 10, 40]); count > 0; count--)
      sometime((node) => this.request(node, dice.pick(KEYS)));
    // A sidecar knows no clear from before it joined, so it would believe a node that still owes one.
    const hasJoin = this.broadcast.sites.length < 4 && dice.chance(0.2);
    if (hasJoin) sometime((node) => this.move(node, [this.addSite()], 30));
    for (const name of [STEM, SHARED]) {
      if (!hasJoin && dice.chance(0.08)) {
        sometime(() => this.clear(name));
        continue;
      }
      for (const key of KEYS) {
        const roll = dice.fraction();
        if (roll < 0.3) sometime((node) => this.write(node, name, key));
        else if (roll < 0.4) sometime(() => this.set(name, key));
        else if (roll < 0.47 && !hasJoin) sometime(() => this.clear(name, key));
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
    this.countOf(node, key).most++;
  }

  private countOf(node: FakeNode, key: string) {
    const id = `${node.name} ${key}`;
    if (!this.counts.has(id)) this.counts.set(id, { least: 0, most: 0 });
    return this.counts.get(id)!;
  }

  private expected(name: string, key: string) {
    const id = `${name} ${key}`;
    if (!this.tags.has(id)) this.tags.set(id, { values: [0] });
    return this.tags.get(id)!;
  }

  private write(node: FakeNode, name: string, key: string) {
    if (!node.isInSync) return;
    const target = name === STEM ? LOCAL : name;
    const isLift = node.read(target, key, "gpt0") !== 0 && this.dice.chance(0.5);
    const value = isLift ? 0 : ++this.lastTag;
    const { connections, process } = node;
    const [first] = connections;
    const mayBeLost = isLift || (name === STEM && this.writeTo !== "undeclared");
    const expected = this.expected(name, key);
    expected.values.push(value);
    expected.mustWin = () => (mayBeLost ? node.connections[0] === first : node.process === process);
    node.set(target, key, { gpt0: value });
  }

  private someSiteWith(name: string) {
    const sites = this.broadcast.sites.filter((site) => site.isRunning && site.table(name)?.size);
    return sites.length > 0 ? this.dice.pick(sites) : undefined;
  }

  private async set(name: string, key: string) {
    const site = this.someSiteWith(name);
    if (!site) return;
    this.expected(name, key).values = [++this.lastTag];
    this.note(`${site.name} sets ${name} ${key} to ${this.lastTag}`);
    this.keep(name, key, this.world.clock.nowMs + STEMS[STEM].expireMs);
    await site.set(name, key, { gpt0: this.lastTag });
  }

  private keep(name: string, key: string, endMs: number) {
    const { keptUntil } = this.world;
    keptUntil.set(`${name} ${key}`, Math.max(endMs, keptUntil.get(`${name} ${key}`) ?? 0));
  }

  private async clear(name: string, key?: string) {
    const site = this.someSiteWith(name);
    if (!site) return;
    for (const each of key ? [key] : KEYS) {
      this.expected(name, each).values = [0];
      this.world.keptUntil.delete(`${name} ${each}`);
      for (const node of name === STEM ? this.world.nodes : []) {
        const count = this.countOf(node, each);
        count.most -= count.least;
        count.least = 0;
      }
    }
    this.note(`${site.name} clears ${name} ${key ?? "whole"}`);
    await site.clear(name, key);
  }

  private disturb(node: FakeNode) {
    const { dice, broadcast } = this;
    const site = dice.pick(broadcast.sites);
    const spanMs = dice.pick([30, 500, 3000, 12_000]);
    const fault = dice.pick(["outage", "cutOff", "loss", "kill", "move", "cut", "reload"]);
    this.note(`FAULT ${fault} ${site.name} ${node.name} ${spanMs} ms`);
    if (fault === "outage" && broadcast.isUp) {
      broadcast.isUp = false;
      this.heal(spanMs, () => (broadcast.isUp = true));
    } else if (fault === "cutOff") {
      site.isCutOff = true;
      this.heal(spanMs, () => (site.isCutOff = false));
    } else if (fault === "loss") {
      broadcast.loses = () => dice.chance(0.3);
      this.heal(spanMs, () => (broadcast.loses = () => false));
    } else if (fault === "kill" && site.isRunning) {
      site.kill();
      this.heal(spanMs, () => site.start());
    } else if (fault === "move") {
      this.move(node, this.somePeers(), spanMs);
    } else if (fault === "cut") {
      this.move(node, node.peers as Site[], spanMs);
    } else if (fault === "reload" && node.isInSync) {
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
    this.note(`${site.name} forgets ${node.name}`);
    await site.forget(node.name);
    for (const stem of [STEM, "/brief"]) {
      for (const key of KEYS) this.keep(stem, key, node.find(`${stem}.local`, key)?.endMs ?? 0);
    }
    this.awaitAgreement();
  }

  private awaitAgreement() {
    const { clock } = this.world;
    clock.advance(Math.max(0, this.healedAtMs - clock.nowMs));
    const lastMs = clock.nowMs + HEALING_MS;
    clock.advance(2000);
    for (;;) {
      try {
        this.check();
        break;
      } catch (error) {
        if (clock.nowMs >= lastMs) throw error;
        clock.advance(500);
      }
    }
    const [first] = this.world.nodes;
    for (const key of KEYS) {
      this.tags.set(`${STEM} ${key}`, { values: [first.read(CLUSTER, key, "gpt0") as number] });
      this.tags.set(`${SHARED} ${key}`, { values: [first.read(SHARED, key, "gpt0") as number] });
      for (const node of this.world.nodes) {
        const count = this.countOf(node, key);
        count.least = count.most = node.read(LOCAL, key, "http_req_cnt") as number;
      }
    }
    this.note("all agree");
  }

  private check() {
    const { world } = this;
    for (const node of world.nodes)
      if (!node.isInSync) throw new Error(`${node.name} is not in sync`);
    const copies = [CLUSTER, `${STEM}.others`, ...(this.writeTo === "undeclared" ? [] : [LOCAL])];
    for (const key of KEYS) {
      this.checkTag(STEM, copies, key);
      this.checkTag(SHARED, [SHARED], key);
      for (const node of world.nodes) {
        const { least, most } = this.countOf(node, key);
        const actual = node.read(LOCAL, key, "http_req_cnt") as number;
        assertWithin(`${node.name}'s own count of ${key}`, actual, least, most);
      }
    }
    checkSums(world);
  }

  private checkTag(name: string, copies: string[], key: string) {
    const { nodes } = this.world;
    const { values, mustWin } = this.expected(name, key);
    const seen = nodes[0].read(copies[0], key, "gpt0") as number;
    const value = !mustWin?.() && values.includes(seen) ? seen : values.at(-1)!;
    for (const node of nodes)
      for (const copy of copies) assertHolds(node, copy, key, "gpt0", value);
  }

  private note(event: string) {
    this.world.trace?.(`${this.world.clock.nowMs} ${event}`);
  }
}
