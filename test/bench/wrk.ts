// Live traffic from real nodes: three of them serve `wrk`, well below saturation.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual, promisify } from "node:util";
import { startFleet } from "../support/fleet.js";
import type { Haproxy } from "../support/haproxy.js";
import { HOST } from "../support/ports.js";
import type { Scope } from "../support/scope.js";
import { KEYS, MEASURED_MS, TABLE, WARM_UP_MS } from "./live.js";
import { percentOfCore, scoped, usageOf, type Work } from "./measure.js";

const NODES = ["3.2", "3.2", "3.2"] as const;
const REQUESTS_PER_SECOND = 3200;
/** wrk has no set rate, only a pause before each request, so its rate may be off by this share. */
const RATE_TOLERANCE = 0.2;
const CONNECTIONS_PER_NODE = 32;
/** A second more than is needed, so that the load outlasts the measurement. */
const SECONDS = (WARM_UP_MS + MEASURED_MS) / 1000 + 1;

/** The pauses are random, or the connections would send in step. */
function script(seed: number): string {
  const pauseMs = Math.round((1000 * NODES.length * CONNECTIONS_PER_NODE) / REQUESTS_PER_SECOND);
  return `
    function init() math.randomseed(${seed}) end
    function delay() return math.random(0, ${2 * pauseMs - 1}) end
    function request() return wrk.format("GET", "/?key=" .. math.random(${KEYS})) end`;
}

/** Returns how many requests were answered. */
async function runWrk(scope: Scope, node: Haproxy, seed: number): Promise<number> {
  const file = join(node.dir, "load.lua");
  await writeFile(file, script(seed));
  const args = ["-t1", `-c${CONNECTIONS_PER_NODE}`, `-d${SECONDS}s`, "-s", file];
  const ending = new AbortController();
  scope.defer(() => ending.abort());
  const running = promisify(execFile)("wrk", [...args, `http://${HOST}:${node.ports.http}/`], {
    signal: ending.signal,
    timeout: 2000 * SECONDS,
  });
  const { stdout } = await running.catch((cause: NodeJS.ErrnoException) => {
    if (cause.code !== "ENOENT") throw cause;
    throw new Error("Found no wrk on PATH. Install it (apt-get install wrk).");
  });
  const answered = /(\d+) requests in/.exec(stdout)?.[1];
  assert(answered && !/Socket errors|Non-2xx/.test(stdout), `wrk failed:\n${stdout}`);
  return Number(answered);
}

/** Each key's count, added up over the nodes. */
async function countsOf(nodes: Haproxy[], table: string): Promise<Map<string, number>> {
  const counts = new Map<string, number>();
  for (const node of nodes) {
    for (const { key, data } of await node.table(`fleet/${table}`))
      counts.set(key, (counts.get(key) ?? 0) + Number(data.http_req_cnt));
  }
  return counts;
}

async function verify(scope: Scope, nodes: Haproxy[], answered: number): Promise<void> {
  const sums = await countsOf(nodes, "t.local");
  const counted = [...sums.values()].reduce((sum, count) => sum + count, 0);
  // wrk may end with a request under way on each connection.
  const most = answered + nodes.length * CONNECTIONS_PER_NODE;
  assert(counted >= answered && counted <= most, `counted ${counted} of ${answered} requests`);
  for (const node of nodes)
    await scope.waitFor(async () => isDeepStrictEqual(await countsOf([node], "t.clust"), sums));
}

export const wrk: Work = {
  title: "Three real nodes serve wrk about 3,200 requests a second, and count them in a pair",
  run: () =>
    scoped(async (scope) => {
      const fleet = await startFleet(scope, {
        nodes: NODES,
        tables: `table t.local ${TABLE}\n table t.clust ${TABLE}`,
        rules: "http-request track-sc0 urlp(key) table fleet/t.local",
      });
      await fleet.inSync();
      const pids = [fleet.stickd.pid!, ...(await fleet.each((node) => node.workerPid()))];
      const percentOf = async (pid: number) => {
        await sleep(WARM_UP_MS);
        return percentOfCore(await usageOf(pid, () => sleep(MEASURED_MS)));
      };
      const [answers, [ours, ...ofNodes]] = await Promise.all([
        fleet.each((node, index) => runWrk(scope, node, index + 1)),
        Promise.all(pids.map(percentOf)),
      ]);
      const [answered, theirs] = [answers, ofNodes].map((each) => each.reduce((a, b) => a + b));
      const perSecond = Math.round(answered / SECONDS);
      assert(
        Math.abs(perSecond / REQUESTS_PER_SECOND - 1) <= RATE_TOLERANCE,
        `wrk sent ${perSecond} a second, not ${REQUESTS_PER_SECOND}`,
      );
      await verify(scope, fleet.nodes, answered);
      return [
        { name: "requests a second", value: perSecond },
        { name: "stickd, % of a core", value: ours },
        { name: "the three nodes together, % of a core", value: theirs },
        { name: "CPU time, times that of the three nodes", value: ours / theirs },
      ];
    }),
};
