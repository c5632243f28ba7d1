/** Every request that a node served is counted once, across crashes of nodes and sidecars. */
import { KEY, type Node, type Scenario, type Sidecar, type Stage } from "./stage.js";

/** Slow enough that a resync has a middle in which to crash. */
const SLOW_LINK_MS = 150;

/** A counts 100, is killed along with the sidecars, starts and counts 80. They stay down. */
async function countAroundCrash(stage: Stage, a: Node, sidecars: Sidecar[]) {
  await stage.settled();
  await a.count(100);
  await stage.reaches("t.clust", { http_req_cnt: 100 });
  await stage.settled();
  await Promise.all([a, ...sidecars].map((each) => each.kill()));
  await a.start();
  await a.count(80);
}

function secondCrash(when: string, wait: (stage: Stage, a: Node) => Promise<void>): Scenario {
  return {
    name: `100 and 80 make 180 when stickd crashes again ${when}`,
    async play(stage) {
      const stickd = await stage.addSidecar();
      const a = await stage.addNode({ delayMs: SLOW_LINK_MS });
      await countAroundCrash(stage, a, [stickd]);
      await stickd.start();
      await stage.connected();
      await wait(stage, a);
      await stickd.kill();
      await stickd.start();
      await stage.stands("t.clust", { http_req_cnt: 180 });
    },
  };
}

const secondCrashAfter = (afterMs: number) =>
  secondCrash(`${afterMs} ms into the resync`, (stage) => stage.pass(afterMs));

export const COUNTS: Scenario[] = [
  {
    name: "100 before a crash of the node and stickd, and 80 after it, make 180",
    async play(stage) {
      const stickd = await stage.addSidecar();
      const a = await stage.addNode();
      await countAroundCrash(stage, a, [stickd]);
      await stickd.start();
      await stage.stands("t.clust", { http_req_cnt: 180 });
    },
  },
  secondCrash("as soon as the node is restored", (stage, a) => {
    const own = () => a.read("t.local", KEY, "http_req_cnt");
    return stage.eventually("A's own count", own, (count) => count !== 80);
  }),
  // By then the lesson has arrived, and the answer to it has not.
  { ...secondCrashAfter(2.5 * SLOW_LINK_MS), haproxy: "3.2" },
  ...Array.from({ length: 20 }, (_, step): Scenario => ({
    ...secondCrashAfter(step * 70),
    haproxy: "none",
  })),
  ...(["together", "in turn"] as const).map((how): Scenario => ({
    name: `100 and 80 make 180 with a redundant pair that returns ${how}`,
    haproxy: how === "together" ? undefined : "3.0",
    async play(stage) {
      const [s1, s2] = [await stage.addSidecar(), await stage.addSidecar()];
      const a = await stage.addNode();
      await countAroundCrash(stage, a, [s1, s2]);
      if (how === "together") {
        await Promise.all([s1.start(), s2.start()]);
      } else {
        await s1.start();
        await stage.reaches("t.clust", { http_req_cnt: 180 });
        await s2.start();
      }
      await stage.stands("t.clust", { http_req_cnt: 180 });
    },
  })),
  {
    name: "a shard that was down while its node restarted keeps the node's count and ban",
    since: "2.7",
    async play(stage) {
      await stage.addSidecar();
      const s2 = await stage.addSidecar();
      const a = await stage.addNode({ isSharded: true });
      const key = stage.keyInShards(2, 2);
      // What shard 1 restores. Its sum is among the entries that A teaches to shard 2.
      const other = stage.keyInShards(1, 2);
      await stage.settled();
      await a.count(49, key);
      await a.ban("t.local", key);
      await stage.reaches("t.clust", { http_req_cnt: 50, gpt0: 1 }, key);
      await stage.settled();
      await s2.kill();
      await stage.pass(1000);
      await a.count(1, other);
      await stage.reaches("t.clust", { http_req_cnt: 1 }, other);
      await a.restart();
      await stage.reaches("t.clust", { http_req_cnt: 1 }, other);
      await stage.reaches("t.clust", { http_req_cnt: 0 }, key);
      await stage.settled();
      await a.count(1, key);
      await s2.start();
      await stage.stands("t.clust", { http_req_cnt: (n) => n === 50 || n === 51, gpt0: 1 }, key);
    },
  },
];
