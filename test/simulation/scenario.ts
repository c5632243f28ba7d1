/**
 * One simulated run: rounds of traffic and faults, each followed by a rest in which all is checked.
 * Beside the sums it follows what the tables cannot tell: who counted what, and the latest tags.
 */
import { assertWithin, checkSums } from "./checks.js";
import { KEYS, MAX_DELAY_MS, MAX_STALL_MS, SHARED, type Setup } from "./setup.js";
import type { Value } from "./stick-table.js";
import { assertHolds, CLUSTER, LOCAL, TagModel } from "./tag-model.js";
import type { FakeNode } from "./world.js";

const ROUNDS = 6;
const ROUND_MS = 1500;
/** Long enough for a stall to end and a backlog to cross the narrowest link. */
const QUIET_MS = MAX_STALL_MS + 20 * MAX_DELAY_MS;

/** A node's request count for a key. What it counts just before or after a kill may be lost. */
interface Count {
  least: number;
  most: number;
}

export class Scenario {
  private readonly world;
  private readonly dice;
  private readonly counts = new Map(KEYS.map((key) => [key, new Map<FakeNode, Count>()]));
  private readonly tags;
  private readonly bans = new Map<string, number>();
  /** Nodes with a write that a kill would lose. */
  private readonly writers = new Set<FakeNode>();
  private lastTag = 0;

  constructor(setup: Setup) {
    this.world = setup.world;
    this.tags = new TagModel(setup);
    this.dice = setup.world.dice;
    for (const node of this.world.nodes) {
      for (const counts of this.counts.values()) counts.set(node, { least: 0, most: 0 });
      node.onUpdate = ({ definition, key }) => {
        if (definition.name !== CLUSTER) return;
        if (definition.fields.some(({ type }) => type.name === "http_req_cnt")) {
          this.checkTotal(node, key);
        }
      };
    }
  }

  run() {
    const { world, dice } = this;
    world.settle();
    for (let round = 0; round < ROUNDS; round++) {
      this.planRound();
      world.clock.advance(ROUND_MS);
      world.settle(QUIET_MS);
      checkSums(world);
      this.checkOwnCounts();
      this.tags.check();
      this.checkShared();
      for (let samples = dice.pick([0, 4, 12]); samples > 0; samples--) {
        world.clock.advance(dice.between(50, 1000));
        checkSums(world, ["/brief", "/conns"]);
      }
    }
  }

  private planRound() {
    const { world, dice } = this;
    const sometime = (act: (node: FakeNode) => void) =>
      world.clock.after(dice.between(0, ROUND_MS), () => act(dice.pick(world.nodes)));
    this.writers.clear();
    for (let count = dice.pick([0, 10, 60]); count > 0; count--) {
      sometime((node) => this.request(node, dice.pick(KEYS)));
    }
    for (const key of KEYS) {
      if (dice.chance(0.4)) sometime((node) => this.changeTag(node, key));
      if (dice.chance(0.3)) sometime((node) => this.writeShared(node, key));
    }
    for (let count = dice.pick([0, 1, 2, 6]); count > 0; count--) {
      sometime((node) => this.disturb(node));
    }
  }

  private request(node: FakeNode, key: string) {
    const { dice } = this;
    const burst = dice.pick([1, 1, 7, 500]);
    const rates = { http_req_rate: burst, [`gpc_rate[${dice.between(0, 1)}]`]: 1 };
    node.track(
      "/brief.local",
      key,
      { http_req_cnt: burst, ...rates },
      dice.chance(0.03) ? { gpt0: 1 } : {},
    );
    const isOpen = node.read("/conns.local", key, "conn_cur") !== 0;
    node.track("/conns.local", key, { conn_cur: isOpen && dice.chance(0.6) ? -1 : 1 });
    const bytes = dice.pick([1, 2 ** 32 - 1, 2 ** 52 + 1]);
    node.track(LOCAL, key, { http_req_cnt: 1, bytes_in_cnt: bytes, "gpc[1]": 3 });
    this.counts.get(key)!.get(node)!.most++;
  }

  private disturb(node: FakeNode) {
    const { dice } = this;
    const fault = dice.pick(["cut", "stall", "reload", "reload", "restart"]);
    const losesTables =
      fault === "restart" || (fault === "reload" && node.process.state !== "inSync");
    if (losesTables && this.writers.has(node)) return;
    if (fault === "cut") node.cut(dice.pick([0, 30, 500, 6000]));
    else if (fault === "stall")
      node.stall(dice.pick(["up", "down"]), dice.between(1, MAX_STALL_MS));
    else if (fault === "restart") node.restart(dice.pick([0, 30, 500, 6000]));
    else node.reload({ dialMs: dice.between(0, 60), handOverMs: dice.between(0, 60) });
  }

  /** A process that is still being taught may have its writes overwritten, by HAProxy's own rules. */
  private mayWrite(node: FakeNode) {
    if (node.process.state !== "inSync") return false;
    this.writers.add(node);
    return true;
  }

  private changeTag(node: FakeNode, key: string) {
    if (!this.mayWrite(node)) return;
    const value = ++this.lastTag;
    const change = this.dice.pick<Record<string, Value>>([
      { gpt0: value },
      { "gpt[0]": value },
      { "gpt[1]": value },
      { server_id: value, server_key: `web${value}` },
    ]);
    const [cell] = Object.keys(change);
    const mayLift = cell !== "server_id" && node.read(LOCAL, key, cell) !== 0;
    this.tags.change(node, key, mayLift && this.dice.chance(0.6) ? { [cell]: 0 } : change);
  }

  private writeShared(node: FakeNode, key: string) {
    if (!this.mayWrite(node)) return;
    this.bans.set(key, ++this.lastTag);
    node.set(SHARED, key, { gpt0: this.lastTag });
  }

  /** Holds at every moment: no fault makes a total dip or double. */
  private checkTotal(node: FakeNode, key: string) {
    const counts = [...this.counts.get(key)!.values()];
    const least = counts.reduce((sum, count) => sum + count.least, 0);
    const most = counts.reduce((sum, count) => sum + count.most, 0);
    const total = node.read(CLUSTER, key, "http_req_cnt") as number;
    assertWithin(`the total of ${key} sent to ${node.name}`, total, least, most);
  }

  /** Each node has what it had before the round, and nothing that another counted. */
  private checkOwnCounts() {
    for (const [key, counts] of this.counts) {
      for (const [node, count] of counts) {
        const actual = node.read(LOCAL, key, "http_req_cnt") as number;
        assertWithin(`${node.name}'s own count of ${key}`, actual, count.least, count.most);
        count.least = count.most = actual;
      }
    }
  }

  private checkShared() {
    for (const node of this.world.nodes) {
      for (const key of KEYS) assertHolds(node, SHARED, key, "gpt0", this.bans.get(key) ?? 0);
    }
  }
}
