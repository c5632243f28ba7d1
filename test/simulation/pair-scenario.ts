/**
 * One simulated run of a pair without Redis. Under steady traffic, one sidecar after the other is
 * away, and returns with what it knew or with nothing. No total may dip, and no old tag come back.
 */
import { assertWithin, checkSums } from "./checks.js";
import { Dice } from "./clock.js";
import { KEYS, SHARED, tablesFor } from "./setup.js";
import { assertHolds, CLUSTER, LOCAL } from "./tag-model.js";
import { World, type FakeNode } from "./world.js";

const ROUNDS = 3;
/** Longer than any change takes to reach every node. */
const STEP_MS = 100;
/** HAProxy dials again within this. */
const REDIAL_MS = 5000;

export class PairScenario {
  readonly world;
  readonly writeTo;
  private readonly dice;
  private readonly totals = new Map(KEYS.map((key) => [key, 0]));
  private readonly tags = new Map<string, number>();
  private lastTag = 0;

  constructor(seed: number) {
    const dice = (this.dice = new Dice(seed));
    const world = (this.world = new World(dice));
    const writeTo = (this.writeTo = dice.pick(["undeclared", "native", "emulate"] as const));
    for (let count = 2; count > 0; count--) world.addSidecar({ writeTo });
    for (let count = dice.between(2, 4); count > 0; count--) {
      const tables = tablesFor(writeTo);
      const delayMs = () => dice.between(0, 5);
      world.addNode(dice.chance(0.5) ? tables : tables.toReversed(), { delayMs });
    }
  }

  run() {
    const { world, dice } = this;
    world.settle();
    for (let round = 0; round < ROUNDS; round++) {
      this.serve(1000, true);
      const [gone] = world.sidecars.splice(dice.between(0, 1), 1);
      world.trace?.(`${world.clock.nowMs} FAULT ${gone.name} is away`);
      for (const node of world.nodes) node.hangUp(gone);
      this.serve(dice.pick([1000, 3000]), true);
      if (dice.chance(0.5)) world.sidecars.push(gone);
      else world.addSidecar({ writeTo: this.writeTo }, gone.name);
      for (const node of world.nodes)
        world.clock.after(dice.between(0, REDIAL_MS), () => node.redial());
      this.serve(REDIAL_MS + 1500, false);
      world.settle(500);
      checkSums(world, ["/lasting"]);
    }
  }

  private serve(spanMs: number, changesTags: boolean) {
    const { world, dice, totals } = this;
    for (let leftMs = spanMs; leftMs > 0; leftMs -= STEP_MS) {
      const [node, key] = [dice.pick(world.nodes), dice.pick(KEYS)];
      node.track(LOCAL, key, { http_req_cnt: 1 });
      totals.set(key, totals.get(key)! + 1);
      if (changesTags && dice.chance(0.3)) this.changeTag(node, key);
      world.clock.advance(STEP_MS);
      this.check();
    }
  }

  private changeTag(node: FakeNode, key: string) {
    const [written, read] = this.dice.pick([
      [LOCAL, CLUSTER],
      [SHARED, SHARED],
    ]);
    const isLift = node.read(written, key, "gpt0") !== 0 && this.dice.chance(0.5);
    const gpt0 = isLift ? 0 : ++this.lastTag;
    this.tags.set(`${read} ${key}`, gpt0);
    node.set(written, key, { gpt0 });
  }

  private check() {
    for (const node of this.world.nodes) {
      for (const [key, total] of this.totals) {
        const actual = node.read(CLUSTER, key, "http_req_cnt") as number;
        assertWithin(`${node.name}'s total of ${key}`, actual, total, total);
        for (const name of [CLUSTER, SHARED])
          assertHolds(node, name, key, "gpt0", this.tags.get(`${name} ${key}`) ?? 0);
      }
    }
  }
}
