/**
 * One simulated run of a pair without Redis. Under steady traffic, one sidecar after the other is
 * away, and returns with its memory, its journal or nothing. No total may dip, and no old tag come back.
 */
import { checkSums } from "./checks.js";
import { Dice } from "./clock.js";
import { Fault, type Excuse } from "./ledger/excuses.js";
import { Ledger } from "./ledger/ledger.js";
import { KEYS, LOCAL, SHARED, someHaproxy, subjectsFor, tablesFor, WRITE_TO } from "./setup.js";
import { StoredSidecar } from "./site.js";
import { REDIAL_MS, World, type FakeNode } from "./world.js";

const ROUNDS = 3;
/** Longer than any change takes to reach every node. */
const STEP_MS = 100;
const MAX_DELAY_MS = 5;

/** One sidecar always has every node, so no other loss can happen. */
const POSSIBLE: readonly Excuse[] = ["crossed-by-a-write", "wrote-what-it-held"];

export class PairScenario {
  readonly world;
  readonly ledger;
  private readonly writeTo;
  private readonly dice;
  private lastTag = 0;

  constructor(seed: number) {
    const dice = (this.dice = new Dice(seed));
    const world = (this.world = new World(dice));
    const writeTo = (this.writeTo = dice.pick(WRITE_TO));
    const crossingMs = 2 * MAX_DELAY_MS;
    this.ledger = new Ledger(world, { subjects: subjectsFor(writeTo), crossingMs });
    for (let count = 2; count > 0; count--) StoredSidecar.add(world, { writeTo });
    for (let count = dice.between(2, 4); count > 0; count--) {
      const tables = tablesFor(writeTo);
      const delayMs = () => dice.between(0, MAX_DELAY_MS);
      world.addNode(dice.chance(0.5) ? tables : tables.toReversed(), {
        ...someHaproxy(dice),
        delayMs,
      });
    }
  }

  run() {
    const { world, dice } = this;
    world.settle();
    for (let round = 0; round < ROUNDS; round++) {
      this.serve(1000);
      const [gone] = world.sidecars.splice(dice.between(0, 1), 1) as StoredSidecar[];
      const keeps = dice.pick(["memory", "journal", "nothing"]);
      world.note(`FAULT ${gone.name} is away, and keeps its ${keeps}`);
      if (keeps !== "memory") gone.kill();
      for (const node of world.nodes) node.hangUp(gone);
      this.serve(dice.pick([1000, 3000]));
      if (keeps === "journal") gone.start();
      if (keeps !== "nothing") world.sidecars.push(gone);
      else StoredSidecar.add(world, { writeTo: this.writeTo }, gone.name);
      for (const node of world.nodes)
        world.clock.after(dice.between(0, REDIAL_MS), () => node.redial());
      this.serve(REDIAL_MS + 1500);
      world.settle(500);
      checkSums(world, ["/lasting"]);
    }
  }

  private serve(spanMs: number) {
    const { world, dice } = this;
    for (let leftMs = spanMs; leftMs > 0; leftMs -= STEP_MS) {
      const [node, key] = [dice.pick(world.nodes), dice.pick(KEYS)];
      node.track(LOCAL, key, { http_req_cnt: 1 });
      if (dice.chance(0.3)) this.changeTag(node, key);
      world.clock.advance(STEP_MS);
      const excuse = this.ledger.settle().find((each) => !POSSIBLE.includes(each));
      if (excuse) throw new Fault("a loss that one sidecar could prevent", excuse);
    }
  }

  private changeTag(node: FakeNode, key: string) {
    const name = this.dice.pick([LOCAL, SHARED]);
    const isLift = node.read(name, key, "gpt0") !== 0 && this.dice.chance(0.5);
    node.set(name, key, { gpt0: isLift ? 0 : ++this.lastTag });
  }
}
