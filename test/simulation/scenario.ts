/**
 * One simulated run: rounds of traffic and faults, each followed by a rest in which all is checked.
 * The ledger judges tags and counts, and the nodes' own tables give the rates and lifetimes.
 */
import { assertWithin, checkSums } from "./checks.js";
import { Dice } from "./clock.js";
import { Ledger } from "./ledger/ledger.js";
import { CLUSTER, KEYS, LOCAL, MAX_DELAY_MS, MAX_STALL_MS, SHARED } from "./setup.js";
import { someHaproxy, STEM, STEMS, subjectsFor, tablesFor, WRITE_TO } from "./setup.js";
import { COMMIT_MS, StoredSidecar } from "./site.js";
import type { Value } from "./stick-table.js";
import { World, type FakeNode } from "./world.js";

const ROUNDS = 6;
const ROUND_MS = 1500;
/** Long enough for a stall to end and a backlog to cross the narrowest link. */
const QUIET_MS = MAX_STALL_MS + 20 * MAX_DELAY_MS;

export class Scenario {
  readonly world;
  readonly ledger;
  private readonly dice;
  private readonly sidecar;
  private readonly hasStalls;
  /** By key: the total at the last rest, and that with the requests since. */
  private readonly totals = new Map(KEYS.map((key) => [key, { least: 0, most: 0 }]));
  private readonly touchedMs = new Map<string, number>();
  /**
   * Keys whose sums a killed sidecar may have sent and not stored. If the node behind them dies too,
   * the sums stay on the other nodes until the key's next request.
   */
  private readonly unstored = new Set<string>();
  private lastTag = 0;

  constructor(seed: number) {
    const dice = (this.dice = new Dice(seed));
    const world = (this.world = new World(dice));
    const writeTo = dice.pick(WRITE_TO);
    this.hasStalls = dice.chance(0.4);
    const crossingMs = 2 * (MAX_DELAY_MS + (this.hasStalls ? MAX_STALL_MS : 0));
    this.ledger = new Ledger(world, { subjects: subjectsFor(writeTo), crossingMs });
    this.sidecar = StoredSidecar.add(world, { writeTo });
    for (let count = dice.between(2, 4); count > 0; count--) {
      const slowestMs = dice.pick([1, 5, MAX_DELAY_MS]);
      const tables = tablesFor(writeTo);
      const node = world.addNode(dice.chance(0.5) ? tables : tables.toReversed(), {
        ...someHaproxy(dice),
        delayMs: () => dice.between(0, slowestMs),
        capacity: dice.pick([8, 1000]),
        firstId: dice.pick([0, 0, 2 ** 31 - 20, 2 ** 32 - 20]),
      });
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
      for (const key of this.unstored) this.request(world.nodes[0], key);
      if (this.unstored.size > 0) world.settle(QUIET_MS);
      this.unstored.clear();
      this.ledger.settle();
      checkSums(world);
      for (const [key, total] of this.totals)
        total.least = total.most = world.nodes[0].read(CLUSTER, key, "http_req_cnt") as number;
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
    for (let count = dice.pick([0, 10, 60]); count > 0; count--) {
      sometime((node) => this.request(node, dice.pick(KEYS)));
    }
    for (const key of KEYS) {
      for (let count = dice.pick([0, 0, 1, 1, 3]); count > 0; count--)
        sometime((node) => this.changeTag(node, key));
      for (let count = dice.pick([0, 0, 1, 3]); count > 0; count--)
        sometime((node) => this.writeShared(node, key));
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
    this.totals.get(key)!.most++;
    this.touchedMs.set(key, this.world.clock.nowMs);
  }

  private disturb(node: FakeNode) {
    const { dice } = this;
    const stalls = this.hasStalls ? ["stall", "stall"] : [];
    const fault = dice.pick(["cut", "reload", "reload", "restart", "kill", ...stalls]);
    if (fault === "cut") node.cut(dice.pick([0, 30, 500, 6000]));
    else if (fault === "kill") this.kill(dice.pick([0, 30, 500, 6000]));
    else if (fault === "stall")
      node.stall(dice.pick(["up", "down"]), dice.between(1, MAX_STALL_MS));
    else if (fault === "restart") node.restart(dice.pick([0, 30, 500, 6000]));
    else node.reload({ dialMs: dice.between(0, 60), handOverMs: dice.between(0, 60) });
  }

  private kill(spanMs: number) {
    if (!this.sidecar.isRunning) return;
    this.sidecar.kill();
    const sinceMs = this.world.clock.nowMs - COMMIT_MS - MAX_DELAY_MS - MAX_STALL_MS;
    for (const [key, atMs] of this.touchedMs) if (atMs >= sinceMs) this.unstored.add(key);
    this.world.clock.after(spanMs, () => this.sidecar.start());
  }

  private changeTag(node: FakeNode, key: string) {
    const { clock, mayLastUntil } = this.world;
    this.touchedMs.set(key, clock.nowMs);
    // A hand-over can give the entry its old life back, while the tag stands.
    mayLastUntil.set(`${STEM} ${key}`, clock.nowMs + STEMS[STEM].expireMs);
    const value = ++this.lastTag;
    const change = this.dice.pick<Record<string, Value>>([
      { gpt0: value },
      { "gpt[0]": value },
      { "gpt[1]": value },
      { server_id: value, server_key: `web${value}` },
    ]);
    const [cell] = Object.keys(change);
    const mayLift = cell !== "server_id" && node.read(LOCAL, key, cell) !== 0;
    node.set(LOCAL, key, mayLift && this.dice.chance(0.6) ? { [cell]: 0 } : change);
  }

  private writeShared(node: FakeNode, key: string) {
    const change = this.dice.pick<Record<string, Value>>([
      { gpt0: ++this.lastTag },
      { gpt0: 0 },
      {},
    ]);
    node.set(SHARED, key, change);
  }

  /** Holds at every moment: no fault makes a total dip or double. */
  private checkTotal(node: FakeNode, key: string) {
    const { least, most } = this.totals.get(key)!;
    const total = node.read(CLUSTER, key, "http_req_cnt") as number;
    assertWithin("total dips or doubles", `${key} as sent to ${node.name}`, total, least, most);
  }
}
