// What model nodes read in stickd.stats, on a virtual clock. Real ones are in e2e/stats.test.ts.
import { expect, test } from "vitest";
import { Stats } from "../../src/history/stats/stats.js";
import type { Past } from "../../src/history/stats/traffic-keys.js";
import { Door, StatsDoor, type Engine } from "../../src/sync/index.js";
import { Broadcast, StoredSidecar } from "../simulation/site.js";
import type { TableConfig } from "../simulation/stick-table.js";
import { World, type FakeNode, type Sidecar } from "../simulation/world.js";
import { LOCAL, pair, table, updatesTo } from "../sync/fleet.js";

const [MINUTE_MS, HOUR_MS, DAY_MS] = [60_000, 3_600_000, 86_400_000];
const START_MS = Date.UTC(2027, 0, 20, 10, 30);

const STATS = "/stickd.stats";
const statsTable = (more: Partial<TableConfig> = {}) =>
  table(STATS, "gpt0", { keySize: 65, expireMs: HOUR_MS, size: 100_000, ...more });
const STICKY = table("/sticky", "server_id server_key", { size: 100_000 });
const RATES = pair("http_req_rate(10000)");
const P99 = "t.clust/http_req_rate/p99/1d";

type Summarize = (fromMs: number, toMs: number) => number | undefined;

/** Feeds from each engine that the sidecar starts. Every statistic is what `summarize` gives. */
function feed(world: World, sidecar: Sidecar, summarize?: Summarize) {
  let running: { engine: Engine; stats: Stats } | undefined;
  const beat = () => {
    world.clock.after(100, beat);
    const { engine } = sidecar;
    if (!sidecar.isRunning) return;
    if (running?.engine !== engine) {
      const past: Past | undefined = summarize && {
        get minuteMs() {
          return START_MS + world.clock.nowMs - (world.clock.nowMs % MINUTE_MS);
        },
        series: () =>
          new Door(engine).tables
            .filter(({ kind }) => kind === "summed")
            .map((table) => ({ table, field: "http_req_rate" })),
        summarize(_table, _field, fromMs, toMs) {
          const all = summarize(fromMs, toMs);
          return all === undefined ? all : { keys: all, p50: all, p90: all, p99: all, max: all };
        },
      };
      const stats = new Stats(new StatsDoor(engine), past, engine.notify, () => sidecar.wake());
      running = { engine, stats };
    }
    while (running.stats.work(sidecar.now()));
  };
  beat();
}

function fleet(configs: TableConfig[][], summarize?: Summarize) {
  const world = new World();
  const sidecar = StoredSidecar.add(world);
  feed(world, sidecar, summarize);
  const nodes = configs.map((tables) => world.addNode(tables));
  world.settle(300);
  return {
    world,
    sidecar,
    nodes,
    wait: (spanMs = 300) => world.clock.advance(spanMs),
    read: (key: string, node = nodes[0]) => node.read(STATS, key, "gpt0"),
    warnings: (code: string) => sidecar.notices.filter((notice) => notice.code === code),
  };
}

function assign(node: FakeNode, client: string, server: string, name = STICKY.name) {
  node.set(name, client, { server_id: Number(/\d+/.exec(server)?.[0] ?? 1), server_key: server });
}

test.for([
  ["a shared table", [STICKY], "/sticky", "sticky", "sticky"],
  ["a local table", pair("server_id server_key"), LOCAL, "t", "t.clust"],
] as const)("the clients in %s are counted by server", async ([, tables, name, stem, written]) => {
  const { nodes, sidecar, wait, read } = fleet([[...tables, statsTable()], [...tables]]);
  const counts = () => (wait(), ["s1", "s2"].map((server) => read(`${written}/server/${server}`)));
  for (const node of nodes) for (const client of "abc") assign(node, client, "s1", name);
  expect(counts()).toEqual([3, 0]);
  assign(nodes[1], "a", "s2", name);
  expect(counts()).toEqual([2, 1]);
  await sidecar.clear(`/${stem}`, "b");
  expect(counts()).toEqual([1, 1]);
  wait(30_000);
  assign(nodes[1], "a", "s2", name);
  wait(30_000);
  expect(counts()).toEqual([0, 1]);
  await sidecar.clear(`/${stem}`);
  expect(counts()).toEqual([0, 0]);
});

test("an evicted client leaves its server's count", () => {
  const world = new World();
  feed(world, world.addSidecar({ maxEntries: 5 }));
  const node = world.addNode([STICKY, statsTable()]);
  world.settle();
  for (let client = 0; client < 20; client++) {
    assign(node, `c${client}`, "s1");
    world.clock.advance(200);
  }
  expect(node.read(STATS, "sticky/server/s1", "gpt0")).toBe(5);
});

test("the counts cover other sites", () => {
  const world = new World();
  const broadcast = new Broadcast(world);
  const sites = [broadcast.addSite(), broadcast.addSite()];
  for (const site of sites) feed(world, site);
  const nodes = sites.map((site) => world.addNode([STICKY, statsTable()], { peers: [site] }));
  world.settle(2000);
  nodes.forEach((node, at) => assign(node, `c${at}`, "s1"));
  world.clock.advance(900);
  expect(nodes.map((node) => node.read(STATS, "sticky/server/s1", "gpt0"))).toEqual([2, 2]);
});

// The first has more clients than are counted in one slice.
test.for([
  [HOUR_MS, 8300],
  [0, 3],
])("what stopped being true in an outage reads 0, with expire %i", ([expireMs, clients]) => {
  let known: number | undefined = 7;
  const { nodes, sidecar, wait, read } = fleet(
    [[STICKY, ...RATES, statsTable({ expireMs })]],
    () => known,
  );
  const all = () => [P99, "sticky/server/s1", "sticky/server/s2"].map((key) => read(key));
  assign(nodes[0], "a", "s1");
  wait(30_000);
  for (let client = 0; client < clients; client++) assign(nodes[0], `c${client}`, "s2");
  wait(1000);
  sidecar.kill();
  wait(35_000);
  expect(all()).toEqual([7, 1, clients]);

  known = undefined;
  const updates = updatesTo(nodes[0]);
  sidecar.start();
  wait(900);
  expect(all()).toEqual([0, 0, clients]);
  // It never read less on the way.
  expect(updates.filter(({ key }) => key.endsWith("/s2")).map(({ words }) => words)).toEqual([
    [clients],
  ]);
});

test("each span is whole minutes or a whole hour, and moves on with the clock", () => {
  const spans: string[] = [];
  const { wait, read } = fleet([[...RATES, statsTable()]], (...bounds) =>
    spans.push(bounds.map((ms) => new Date(ms).toISOString().slice(8, 19)).join(" ")),
  );
  const asked = () =>
    ["1m", "1h", "1d", "yesterday", "lastweek"].map(
      (span) => spans[Number(read(`t.clust/http_req_rate/keys/${span}`)) - 1],
    );
  expect(asked()).toEqual([
    "20T10:29:00 20T10:30:00",
    "20T09:30:00 20T10:30:00",
    "19T10:30:00 20T10:30:00",
    "19T10:00:00 19T11:00:00",
    "13T10:00:00 13T11:00:00",
  ]);
  wait(30 * MINUTE_MS);
  expect(asked()[3]).toBe("19T11:00:00 19T12:00:00");
});

test("only changes and renewals are sent, and a value outlasts a short outage", () => {
  let known: number | undefined = 2 ** 40;
  const { nodes, sidecar, wait, read } = fleet([[...RATES, statsTable()]], (fromMs, toMs) =>
    toMs - fromMs === DAY_MS ? known : undefined,
  );
  expect(read(P99)).toBe(2 ** 32 - 1);
  const updates = updatesTo(nodes[0]);
  wait(4 * MINUTE_MS);
  expect(updates).toHaveLength(0);
  wait(MINUTE_MS);
  expect(updates).toHaveLength(5);
  known = undefined;
  wait(10 * MINUTE_MS);
  expect([read(P99), updates.length]).toEqual([0, 10]);
  known = 3;
  wait(4 * MINUTE_MS);
  sidecar.kill();
  wait(54 * MINUTE_MS);
  expect(read(P99)).toBe(3);
  wait(6 * MINUTE_MS);
  expect(read(P99)).toBe(0);
});

test("a new, reloaded or restarted node has the values at once, and its own writes go nowhere", () => {
  const tables = [...RATES, statsTable()];
  const { world, nodes, sidecar, wait, read } = fleet([RATES], () => 7);
  nodes[0].reload({ tables });
  const added = world.addNode(tables);
  wait(1000);
  expect([read(P99), read(P99, added)]).toEqual([7, 7]);
  nodes[0].restart();
  wait(1000);
  expect(read(P99)).toBe(7);
  const updates = updatesTo(added);
  for (const key of [P99, "mine"]) nodes[0].set(STATS, key, { gpt0: 9 });
  wait();
  expect([read(P99), read("mine"), updates]).toEqual([7, 0, []]);
  expect(new Door(sidecar.engine).tables.map(({ identity }) => identity.name)).toEqual(["/t"]);
});

test("a reload does not lose what only the other sidecar of a pair knows", () => {
  const world = new World();
  for (const known of [7, undefined]) feed(world, world.addSidecar(), () => known);
  const node = world.addNode([...RATES, statsTable()]);
  world.settle(6 * MINUTE_MS);
  node.reload();
  const updates = updatesTo(node);
  world.settle(12_000);
  expect(node.read(STATS, P99, "gpt0")).toBe(7);
  expect(updates.filter(({ words }) => words[0] === 0)).toEqual([]);
});

test("a key that HAProxy would cut into another is not sent", () => {
  const short = statsTable({ keySize: "sticky/server/s1".length + 1 });
  const { nodes, wait, read, warnings } = fleet([
    [STICKY, short],
    [STICKY, statsTable()],
  ]);
  const updates = updatesTo(nodes[0]);
  for (const [at, server] of ["s1", "s10", "s10", "s11", "s1\0x", "s".repeat(300)].entries())
    assign(nodes[0], `c${at}`, server);
  wait();
  expect(updates.map(({ key, words }) => [key, ...words])).toEqual([["sticky/server/s1", 1]]);
  expect(read("sticky/server/s10", nodes[1])).toBe(2);
  expect(nodes[1].find(STATS, "sticky/server/s1\0x")).toBeUndefined();
  expect([warnings("STATS_KEY_TOO_LONG").length, warnings("STATS_LEFT_OUT").length]).toEqual([
    1, 1,
  ]);
});

test("a server past the limit gets its whole count once there is room", () => {
  const { nodes, wait, read, warnings } = fleet([[STICKY, statsTable()]]);
  for (let server = 1; server <= 4096; server++) assign(nodes[0], `c${server}`, `s${server}`);
  wait(1000);
  for (const client of "ab") assign(nodes[0], client, "s5000");
  wait();
  expect([read("sticky/server/s4096"), read("sticky/server/s5000")]).toEqual([1, 0]);
  expect(warnings("STATS_LEFT_OUT")).toHaveLength(1);
  assign(nodes[0], "c1", "s2");
  wait();
  expect(["s1", "s2", "s5000"].map((server) => read(`sticky/server/${server}`))).toEqual([0, 2, 2]);
});

test("a backend's table does not share keys with a peers section's of the same name", () => {
  const { nodes, wait, read } = fleet([[STICKY, { ...STICKY, name: "sticky" }, statsTable()]]);
  assign(nodes[0], "a", "s1");
  for (const client of "ab") assign(nodes[0], client, "s1", "sticky");
  wait();
  expect([read("sticky/server/s1"), read("backend:sticky/server/s1")]).toEqual([1, 2]);
});

test("nothing is counted unless a node can read it", () => {
  const unusable = table(STATS, "gpc0");
  const { nodes, sidecar, wait, warnings } = fleet([[STICKY, unusable]]);
  const isCounting = () => sidecar.engine.catalog.tables[0].serverCounts !== undefined;
  expect([isCounting(), warnings("STATS_TABLE_UNUSABLE").length]).toEqual([false, 1]);
  nodes[0].reload({ tables: [STICKY, statsTable()] });
  wait(1000);
  expect(isCounting()).toBe(true);
  nodes[0].reload({ tables: [STICKY] });
  wait(61_000);
  expect(isCounting()).toBe(false);
});
