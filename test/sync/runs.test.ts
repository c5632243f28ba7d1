// The short cuts for runs of updates must come to what the merge rules make of each update alone.
import { expect, test } from "vitest";
import { Dice } from "../simulation/clock.js";
import { CLUSTER, fleet, LOCAL, pair, table } from "./fleet.js";

const STORE = "gpt0 gpc0 conn_cur http_req_cnt http_req_rate(1000)";
const CELLS = ["gpt0", "gpc0", "http_req_cnt", "http_req_rate"];
const KEYS = Array.from({ length: 400 }, (_, index) => `k${index}`);

/** Bursts with new, known, repeated, banned and expiring keys. Returns all that the nodes then read. */
function play(seed: number, maxEntries: number, usesRuns: boolean) {
  const tables = [...pair(STORE, { expireMs: 700 }), table("/shared", STORE, { expireMs: 700 })];
  const { nodes, wait } = fleet([tables, tables, tables], { maxEntries }, { usesRuns });
  const dice = new Dice(seed);
  const readings = [];
  for (let burst = 0; burst < 30; burst++) {
    const [node, name] = [dice.pick(nodes), dice.pick([LOCAL, LOCAL, "/shared"])];
    const keys = KEYS.slice(0, dice.pick([3, 60, KEYS.length]));
    for (let left = dice.between(1, 150); left > 0; left--) {
      const add = { http_req_cnt: 1, http_req_rate: 1, gpc0: Number(dice.chance(0.1)) };
      node.track(name, dice.pick(keys), add, dice.chance(0.03) ? { gpt0: dice.between(0, 2) } : {});
    }
    wait(dice.pick([0, 1, 20, 200]));
    if (burst % 10 !== 9) continue;
    wait(20);
    for (const reader of nodes)
      for (const read of [CLUSTER, "/shared"])
        readings.push(KEYS.map((key) => CELLS.map((cell) => reader.read(read, key, cell)).join()));
  }
  return readings;
}

test.for([
  [1, 10_000],
  [2, 10_000],
  [3, 120],
  [4, 120],
])("seed %i with a cap of %i ends the same with and without runs", ([seed, maxEntries]) => {
  const alone = play(seed, maxEntries, false);
  expect(new Set(alone.flat()).size).toBeGreaterThan(10);
  expect(play(seed, maxEntries, true)).toEqual(alone);
});
