// History from real HAProxy, through the command, the socket and the API.
import { once } from "node:events";
import { connect } from "node:net";
import { expect } from "vitest";
import type { HistoryView } from "../../src/admin/history.js";
import { DAY_MS, floorTo, HOUR_MS } from "../../src/history/tiers.js";
import { client, tokenFile } from "../admin/api/client.js";
import { operatorOf } from "../admin/operator.js";
import { createFleet, HOST, Stickd, test } from "../support/index.js";
import { seedHistory } from "./seed.js";

const STORE = "type ip size 1k expire 10m store conn_cur,http_req_cnt,http_req_rate(1s)";

const FLEET = {
  nodes: 2,
  tables: `
    table rate.local ${STORE}
    table rate.clust ${STORE}
    table bans type ip size 1k expire 10m store gpt0,http_req_rate(1s)`,
  rules: "tcp-request connection track-sc0 src table fleet/rate.local",
};

/** Whichever minute it fell into. */
function peakOf({ buckets }: HistoryView, key: string) {
  const own = buckets.flatMap(({ top }) => top.filter((heavy) => heavy.key === key));
  return Math.max(0, ...own.map(({ value }) => value));
}

test.concurrent("bursts show everywhere, and outlast a stop and a crash", async ({ scope }) => {
  const args = ["--api-token-file", await tokenFile(scope)];
  const fleet = await createFleet(scope, { ...FLEET, stickd: { args } });
  const { stickd } = fleet;
  const pastMs = floorTo(Date.now() - 3 * DAY_MS, HOUR_MS);
  await seedHistory(
    stickd.dataDir,
    { fromMs: pastMs, toMs: pastMs + HOUR_MS },
    {
      table: { name: "/rate", keyType: "ip", keySize: 4 },
      field: "http_req_rate",
      periodMs: 1000,
      peaks: () => [5, 150, 400],
    },
  );
  await fleet.start();
  await fleet.inSync();
  const api = client(stickd.ports.http);
  const get = (query = "", table = "rate.clust") =>
    api("GET", `/v1/tables/${table}/history${query}`);
  const peak = (field: string, key: string) => async () =>
    peakOf((await get(`?field=${field}`)).body, key);
  const { json, run, say } = operatorOf(stickd);

  // In one piece for each node, so that a slow machine cannot spread the burst over the period.
  const sockets = await fleet.each(async ({ ports }) => {
    const own = [1, 2, 3].map(() =>
      connect({ host: HOST, port: ports.http, localAddress: "127.0.0.1" }),
    );
    await Promise.all(own.map((socket) => once(socket.resume(), "connect")));
    return own;
  });
  for (const [first] of sockets) first.write("GET / HTTP/1.1\r\nhost: a\r\n\r\n".repeat(20));
  const reading = (field: string) => () => fleet.values("fleet/rate.clust", "127.0.0.1", field);
  await scope.waitFor(() => fleet.values("fleet/rate.local", "127.0.0.1", "conn_cur"), [3, 3]);
  await scope.waitFor(async () => (await peak("http_req_rate", "127.0.0.1")()) > 20);
  await scope.waitFor(peak("conn_cur", "127.0.0.1"), 6);
  for (const socket of sockets.flat()) socket.destroy();
  await scope.waitFor(async () => (await reading("http_req_rate")()).every((n) => Number(n) <= 1));

  const view: HistoryView = (await get("?limit=20")).body;
  const burst = peakOf(view, "127.0.0.1");
  // HAProxy also counts a connection that closes without a request.
  expect(burst).toBeLessThanOrEqual(Number((await reading("http_req_cnt")())[0]));
  expect(view).toMatchObject({
    table: "/rate.clust",
    field: "http_req_rate",
    fields: ["conn_cur", "http_req_rate"],
    periodMs: 1000,
    stepMs: 60_000,
    limit: { value: 20, countedAbove: 20, mostKeys: 1 },
  });
  const figures = { keys: 1, p50: burst, p99: burst, max: burst, over: 1 };
  expect(view.buckets).toContainEqual(expect.objectContaining(figures));

  const [week, piped, misused] = await Promise.all([
    json("show history rate.local --since 7d --limit 100"),
    run("show", "history", "rate.clust", "--field", "conn_cur", "--limit", "5"),
    run("show", "history", "rate.clust", "--since", "5"),
  ]);
  const time = new Date(pastMs).toISOString();
  expect(week.buckets[0]).toMatchObject({ time, keys: 3, p50: 150, max: 400, over: 2 });
  expect(week.limit).toMatchObject({ mostKeys: 2, buckets: 1, first: time, last: time });
  expect(piped.stdout).toMatch(/^TIME\tKEYS\tP50\tP90\tP99\tMAX\tOVER\tHEAVIEST\n/);
  expect(piped.stdout).toMatch(
    /Z\t1\t6\t6\t6\t6\t1\t127\.0\.0\.1\n(.*\n)*# A limit of 5 .* 1 client /,
  );
  expect(misused).toMatchObject({ exit: 2, stderr: expect.stringContaining("such as 90m") });
  expect(await say("show history rate.clust limit 5 field conn_cur")).toMatch(
    /keys=1 p50=6 p90=6 p99=6 max=6 over=1\n {2}key=127\.0\.0\.1 value=6\n(.*\n)*limit=5 /,
  );

  expect((await get("?since=7d&step=day&top=0")).body.buckets[0].top).toEqual([]);
  expect((await get("", "bans")).code).toBe("NO_HISTORY");
  expect((await get("", "none")).code).toBe("NOT_FOUND");
  for (const query of ["since=1", "since=0d", "limit=", "limit=-1", "step=week", "field=gpt0"])
    expect((await get(`?${query}`)).code, query).toBe("BAD_REQUEST");

  await stickd.restart();
  await fleet.each((node) => node.kill());
  await stickd.kill();
  await stickd.start();
  const after: HistoryView = (await get()).body;
  expect(peakOf(after, "127.0.0.1")).toBe(burst);
  expect(Math.max(...after.buckets.map(({ keys }) => keys))).toBe(1);
  expect(stickd.output).not.toContain("HISTORY_");
});

test.concurrent("--no-history says so", async ({ scope }) => {
  const stickd = await Stickd.create(scope, { args: ["--no-history"] });
  await stickd.start();
  expect(await operatorOf(stickd).say("show history rate.clust")).toContain("--no-history");
});
