// What /metrics says of a running fleet, and what Prometheus makes of it.
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { promisify } from "node:util";
import { expect } from "vitest";
import { startFleet, Stickd, test, type Scope } from "../support/index.js";
import { checkMetrics, Prometheus } from "../support/prometheus.js";
import { ScriptedPeer, table, type ScriptedPeerOptions } from "../support/scripted-peer.js";

const [LOCAL, CLUSTER, SHARED] = ["/hits.local", "/hits.clust", "/plain"];
const TABLES = [LOCAL, CLUSTER, SHARED].map((name) => table(name, "ip", 4, "http_req_cnt"));

const call = (scope: Scope, stickd: Stickd, options: Partial<ScriptedPeerOptions> = {}) =>
  ScriptedPeer.connect(scope, stickd.ports.peer, { tables: TABLES, ...options });
const send = (peer: ScriptedPeer, name: string, keys: number) =>
  peer.send(name, keys, (entry, index) => (entry.values[0] = index + 1));
const scrape = async (stickd: Stickd) => (await stickd.get("/metrics")).body;

async function started(scope: Scope, ...args: string[]): Promise<Stickd> {
  const stickd = await Stickd.create(scope, { args });
  await stickd.start();
  return stickd;
}

/** By the series as it is written, without the prefix. */
async function read(stickd: Stickd): Promise<Record<string, number>> {
  const samples = (await scrape(stickd)).matchAll(/^stickd_(.*) (\S+)$/gm);
  return Object.fromEntries([...samples].map(([, series, value]) => [series, Number(value)]));
}

function shows(scope: Scope, stickd: Stickd, expected: Record<string, number | undefined>) {
  return scope.waitFor(async () => {
    const all = await read(stickd);
    return Object.fromEntries(Object.keys(expected).map((series) => [series, all[series]]));
  }, expected);
}

test.concurrent("Prometheus scrapes a fleet and answers queries", async ({ scope }) => {
  const store = "type string size 1k expire 10m store http_req_cnt";
  const fleet = await startFleet(scope, {
    nodes: 2,
    stickd: { args: ["--metrics-top", "hits.clust"] },
    tables: `table hits.local ${store}\n table hits.clust ${store}`,
    rules: "http-request track-sc0 url_param(k),url_dec table fleet/hits.local",
  });
  const prometheus = await Prometheus.start(scope, fleet.stickd.ports.http);
  const values = async (query: string) => (await prometheus.query(query)).map(({ value }) => value);
  await scope.waitFor(() => values("stickd_peer_in_sync"), [1, 1], 40_000);
  await fleet.each((node) => node.send(4, { path: "/?k=a%22%7D%0A%FF" }));

  await scope.waitFor(() => values("stickd_table_top_value"), [8]);
  const [{ labels }] = await prometheus.query("stickd_table_top_value");
  expect(labels).toMatchObject({ table: CLUSTER, field: "http_req_cnt", key: 'a"}\\n\\xFF' });
  expect(await values("stickd_table_entries")).toEqual([1, 1]);
  expect(await values("stickd_propagation_seconds_count > 1")).toHaveLength(1);
  expect(await values("abs(time() - stickd_peer_last_update_timestamp_seconds) < 60")).toHaveLength(
    2,
  );
  await checkMetrics(await scrape(fleet.stickd));

  await fleet.nodes[1].kill();
  await scope.waitFor(() => values('stickd_peer_up{peer="lb2"}'), [0]);
});

test.concurrent("the manual has every metric, with its type and labels", async ({ scope }) => {
  const stickd = await started(scope, "--metrics-top", "plain");
  await checkMetrics(await scrape(stickd));
  await send(await call(scope, stickd), SHARED, 1);
  const odd = await call(scope, stickd, {
    name: "lb2",
    tables: [table(SHARED, "ipv6", 16, "gpc0")],
  });
  await expect(call(scope, stickd, { called: "other" })).rejects.toThrow();
  odd.sendRaw(Buffer.from([255, 0]));
  await shows(scope, stickd, {
    'table_mismatches{peer="lb2",table="/plain",code="KEY_MISMATCH"}': 1,
    'peer_errors_total{peer="lb2",code="RESERVED_CLASS"}': 1,
    'refused_connections_total{code="WRONG_NAME"}': 1,
    'table_entries{table="/plain",role="shared"}': 1,
  });

  const { body, headers } = await stickd.get("/metrics");
  expect(headers["content-type"]).toBe("text/plain; version=0.0.4; charset=utf-8");
  await checkMetrics(body);
  for (const name of [
    "process_cpu_seconds_total",
    "process_open_fds",
    "nodejs_heap_size_used_bytes",
  ])
    expect(body).toMatch(new RegExp(`^${name} \\d`, "m"));
  expect(body).not.toContain("nodejs_eventloop");
  const served = [...body.matchAll(/^# TYPE (stickd_\S+) (\S+)\n(.*)/gm)].map(
    ([, name, type, first]) => {
      const labels = [...first.matchAll(/(\w+)="/g)].map(([, label]) => label);
      return [name, type, ...labels.filter((label) => label !== "le")].join(" ");
    },
  );
  const rows = (await readFile("docs/metrics.md", "utf8")).matchAll(
    /^\| `stickd_\w+` .*?\|.*?\|.*?\|/gm,
  );
  const documented = [...rows].map(([row]) => row.match(/\w+/g)?.join(" "));
  expect(documented.sort()).toEqual(served.sort());
});

test.concurrent("evictions and expiries count, and keys add no series", async ({ scope }) => {
  const stickd = await started(scope, "--max-entries", "100");
  const first = await call(scope, stickd);
  const second = await call(scope, stickd, { name: "lb2" });
  for (const peer of [first, second]) await send(peer, LOCAL, 1);
  for (const peer of [first, second]) await peer.allAcked();
  const before = await read(stickd);
  expect(before.storage_commit_seconds_count).toBeGreaterThan(0);

  await send(first, LOCAL, 130);
  await first.send(SHARED, 25, (entry, index) => (entry.ttlMs = index < 5 ? 50 : 600_000));
  await shows(scope, stickd, {
    'table_evictions_total{table="/hits.local",role="local"}': 30,
    'table_evictions_total{table="/hits.clust",role="cluster"}': undefined,
    'table_max_entries{table="/hits.local",role="local"}': 100,
    'table_fill_ratio{table="/hits.local",role="local"}': 1,
    'table_expiries_total{table="/plain",role="shared"}': 5,
    'table_fill_ratio{table="/plain",role="shared"}': 0.2,
    'peer_updates_received_total{peer="lb1",table="/hits.local"}': 131,
  });
  await scope.waitFor(() => stickd.logs.some(({ code }) => code === "TABLE_FULL"), true);
  const added = Object.keys(await read(stickd)).filter((series) => !(series in before));
  expect(added).toEqual(['warnings_total{code="TABLE_FULL"}']);
});

test.concurrent("a name stays text, and a forgotten node's series go", async ({ scope }) => {
  const stickd = await started(scope, "--forget-after", "500ms");
  await call(scope, stickd);
  const tables = [table(SHARED, "integer", 4, "gpc0"), table('/"\n\xff', "ip", 4, "gpc0")];
  const peer = await call(scope, stickd, { name: 'gone"}\\\xe9', tables });
  await send(peer, SHARED, 1);
  await shows(scope, stickd, {
    [String.raw`peer_in_sync{peer="gone\"}\\\\\\xE9"}`]: 1,
    [String.raw`table_entries{table="/\"\\n\\xFF",role="shared"}`]: 0,
  });
  await checkMetrics(await scrape(stickd));
  peer.close();
  await scope.waitFor(async () => (await scrape(stickd)).match(/.*gone.*/g), null);
  await shows(scope, stickd, { 'peer_up{peer="lb1"}': 1 });
});

test.concurrent("top keys are capped, and a wrong choice is logged once", async ({ scope }) => {
  const choices = ["plain", "fleet/plain=data.http_req_cnt", "plain=gpc0", "missing"];
  const args = choices.flatMap((choice) => ["--metrics-top", choice]);
  const stickd = await started(scope, "--metrics-top-keys", "2", ...args);
  const peer = await call(scope, stickd);
  await send(peer, SHARED, 50);
  await peer.allAcked();
  await scrape(stickd);
  expect((await scrape(stickd)).match(/^stickd_table_top_value.*/gm)).toEqual([
    'stickd_table_top_value{table="/plain",field="http_req_cnt",key="0.0.0.49"} 50',
    'stickd_table_top_value{table="/plain",field="http_req_cnt",key="0.0.0.48"} 49',
  ]);
  await stickd.stop();
  expect(stickd.logs.filter(({ code }) => code === "METRICS_TOP_FAILED")).toMatchObject([
    { error: expect.stringContaining("does not store gpc0") },
    { error: expect.stringContaining("no table missing") },
  ]);
  await expect(stickd.start(["--metrics-top-keys", "101"])).rejects.toThrow("from 1 to 100");
});

test.concurrent("a full disk shows, and so does its recovery", async ({ scope }) => {
  const stickd = await started(scope);
  const limitFiles = (size: string) =>
    promisify(execFile)("prlimit", [`--pid=${stickd.pid}`, `--fsize=${size}:`]);
  const peer = await call(scope, stickd);
  await shows(scope, stickd, { storage_healthy: 1, storage_failures_total: 0 });
  await limitFiles("4096");
  await send(peer, LOCAL, 2000);
  await shows(scope, stickd, { storage_healthy: 0 });
  expect((await read(stickd)).storage_failures_total).toBeGreaterThan(0);
  await limitFiles("unlimited");
  await shows(scope, stickd, { storage_healthy: 1 });
});
