// What real HAProxy nodes see: how soon a change arrives, and how far past a limit they let traffic.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { startFleet, type FleetOptions } from "../support/fleet.js";
import { openLane, paced } from "./http-lane.js";
import { quantile, scoped, type Figure, type Work } from "./measure.js";

const UPDATES_PER_SECOND = 10_000;
const BACKGROUND_KEYS = 10_000;
const WARM_UP_MS = 3000;
const PROBES = 2000;

const TABLE = "type integer size 100k expire 10m store http_req_cnt,http_req_rate(10m)";
const PAIR = `table t.local ${TABLE}\n table t.clust ${TABLE}`;
const MESH = { stickd: [], mesh: true, tables: `table t ${TABLE}` };
const BANS = "table bans type integer size 100k expire 10m store gpt0";

/** The change that is timed: a new key's first count, or its ban. */
type Change = "count" | "ban";

function probeRules(change: Change, read: string): string {
  if (change === "count")
    return `http-request return status 204 if { urlp(has),table_http_req_cnt(fleet/${read}) gt 0 }`;
  return `
    http-request track-sc1 urlp(ban) table fleet/bans
    http-request sc-set-gpt0(1) 1 if { urlp(ban) -m found }
    http-request return status 204 if { urlp(has),table_gpt0(fleet/bans) gt 0 }`;
}

/** Changes a new key on the first node, and asks the last for it until it is there. In ms. */
export function delays(
  options: Partial<FleetOptions>,
  prepare?: Parameters<typeof scoped<FleetOptions>>[0],
  change: Change = "count",
) {
  const [written, read] = options.mesh ? ["t", "t"] : ["t.local", "t.clust"];
  return scoped(async (scope) => {
    const fleet = await startFleet(scope, {
      nodes: ["3.2", "3.2"],
      tables: PAIR,
      rules: `
        http-request track-sc0 urlp(count) table fleet/${written}
        ${probeRules(change, read)}`,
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
      void writer.get(`/?${change}=${key}`);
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
    await scope.waitFor(total, change === "count" ? sent + PROBES : sent);
    return samples;
  });
}

function banDelays(options: Partial<FleetOptions>): Promise<number[]> {
  return delays({ ...options, tables: `${options.tables}\n ${BANS}` }, undefined, "ban");
}

function besideDirect(change: Change, ours: number[], theirs: number[], atMost: number): Figure[] {
  return [
    { name: `a ${change} through stickd, p50 in ms`, value: quantile(ours, 0.5) },
    { name: `a ${change} through stickd, p99 in ms`, value: quantile(ours, 0.99) },
    { name: `a ${change} between direct peers, p50 in ms`, value: quantile(theirs, 0.5) },
    { name: `a ${change} between direct peers, p99 in ms`, value: quantile(theirs, 0.99) },
    {
      name: `a ${change}'s p99, times that of direct peers`,
      value: quantile(ours, 0.99) / quantile(theirs, 0.99),
      atMost,
    },
  ];
}

export const delay: Work = {
  title: "Delay from a request on one node to its effect on another, at 10,000 updates a second",
  run: async () => [
    ...besideDirect("count", await delays({}), await delays(MESH), 5),
    ...besideDirect("ban", await banDelays({ tables: PAIR }), await banDelays(MESH), 3),
  ],
};

const LIMIT = 1000;
const REQUESTS = 4500;

function admitted(nodes: number, options: Partial<FleetOptions>): Promise<number> {
  const [written, read] = options.tables === PAIR ? ["t.local", "t.clust"] : ["t", "t"];
  return scoped(async (scope) => {
    const fleet = await startFleet(scope, {
      nodes: Array.from({ length: nodes }, () => "3.2" as const),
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
      value: await admitted(3, { tables: PAIR }),
      atMost: 1020,
    },
    { name: "ten nodes and stickd", value: await admitted(10, { tables: PAIR }), atMost: 1030 },
    { name: "three meshed nodes", value: await admitted(3, MESH) },
    { name: "three unpeered nodes", value: await admitted(3, { ...MESH, mesh: false }) },
  ],
};
