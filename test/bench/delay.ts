// What real HAProxy nodes see: how soon a change arrives, and how far past a limit they let traffic.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { startFleet, type FleetOptions } from "../support/fleet.js";
import { openLane, paced } from "./http-lane.js";
import { quantile, scoped, type Work } from "./measure.js";

const UPDATES_PER_SECOND = 10_000;
const BACKGROUND_KEYS = 10_000;
const WARM_UP_MS = 3000;
const PROBES = 2000;

const TABLE = "type integer size 100k expire 10m store http_req_cnt,http_req_rate(10m)";
const PAIR = `table t.local ${TABLE}\n table t.clust ${TABLE}`;
const MESH = { stickd: [], mesh: true, tables: `table t ${TABLE}` };

/** Counts a new key on the first node, and asks the last for it until it is there. In ms, sorted. */
export function delays(
  options: Partial<FleetOptions>,
  prepare?: Parameters<typeof scoped<FleetOptions>>[0],
) {
  const [written, read] = options.mesh ? ["t", "t"] : ["t.local", "t.clust"];
  return scoped(async (scope) => {
    const fleet = await startFleet(scope, {
      nodes: ["3.2", "3.2"],
      tables: PAIR,
      rules: `
        http-request track-sc0 urlp(count) table fleet/${written}
        http-request return status 204 if { urlp(has),table_http_req_cnt(fleet/${read}) gt 0 }`,
      ...options,
      ...(await prepare?.(scope)),
    });
    await fleet.inSync();
    const [from, to] = fleet.nodes;
    const [background, writer, reader] = await Promise.all(
      [from, from, to].map(({ ports }) => openLane(scope, ports.http)),
    );
    const samples: number[] = [];
    let sent = 0;
    const load = paced(UPDATES_PER_SECOND, (index) => {
      if (samples.length === PROBES) return false;
      void background.get(`/?count=${index % BACKGROUND_KEYS}`);
      return ++sent > 0;
    });
    await sleep(WARM_UP_MS);
    for (let key = BACKGROUND_KEYS; samples.length < PROBES; key++) {
      const startMs = performance.now();
      void writer.get(`/?count=${key}`);
      while ((await reader.get(`/?has=${key}`)) !== 204)
        assert(performance.now() - startMs < 5000, "a change was lost");
      samples.push(performance.now() - startMs);
      await sleep(2);
    }
    await load;
    const total = async () =>
      (await to.table(`fleet/${read}`)).reduce(
        (sum, { data }) => sum + Number(data.http_req_cnt),
        0,
      );
    await scope.waitFor(total, sent + PROBES);
    return samples;
  });
}

export const delay: Work = {
  title: "Delay from a request on one node to its count on another, at 10,000 updates a second",
  async run() {
    const [ours, theirs] = [await delays({}), await delays(MESH)];
    return [
      { name: "through stickd, p50 in ms", value: quantile(ours, 0.5) },
      { name: "through stickd, p99 in ms", value: quantile(ours, 0.99) },
      { name: "direct peers, p50 in ms", value: quantile(theirs, 0.5) },
      { name: "direct peers, p99 in ms", value: quantile(theirs, 0.99) },
      {
        name: "p99, times that of direct peers",
        value: quantile(ours, 0.99) / quantile(theirs, 0.99),
        atMost: 3,
      },
    ];
  },
};

const LIMIT = 1000;
const REQUESTS = 4500;

function admitted(options: Partial<FleetOptions>, written: string, read: string): Promise<number> {
  return scoped(async (scope) => {
    const fleet = await startFleet(scope, {
      nodes: ["3.2", "3.2", "3.2"],
      link: { delayMs: 2 },
      rules: `
        http-request return status 429 if { int(1),table_http_req_rate(fleet/${read}) ge ${LIMIT} }
        http-request track-sc0 int(1) table fleet/${written}`,
      ...options,
    });
    await fleet.inSync();
    const lanes = await fleet.each(({ ports }) => openLane(scope, ports.http));
    const answers: Promise<number>[] = [];
    await paced(2000, (index) => answers.push(lanes[index % lanes.length].get("/")) < REQUESTS);
    const passed = (await Promise.all(answers)).filter((status) => status === 200).length;
    assert(passed >= LIMIT, "requests under the limit were refused");
    return passed;
  });
}

export const limit: Work = {
  title: "Requests admitted of 4,500, at 2,000 a second against a limit of 1,000, over 2 ms links",
  run: async () => [
    {
      name: "three nodes and stickd",
      value: await admitted({ tables: PAIR }, "t.local", "t.clust"),
      atMost: 1020,
    },
    { name: "three meshed nodes", value: await admitted(MESH, "t", "t") },
    { name: "three unpeered nodes", value: await admitted({ ...MESH, mesh: false }, "t", "t") },
  ],
};
