// The engine's limits, with nodes that are only a list of tables and a few updates.
import { expect, test, vi } from "vitest";
import { peerFamilies } from "../../src/admin/metrics/peers.js";
import { Door } from "../../src/sync/index.js";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { Encoder } from "../../src/protocol/encoder.js";
import { MAX_TABLES } from "../../src/sync/store/catalog.js";
import { Engine } from "../../src/sync/engine.js";
import { MAX_NODES } from "../../src/sync/fleet/fleet.js";
import { Link } from "../../src/sync/link/link.js";
import { memoryOfAll } from "../../src/sync/store/memory.js";
import type { Notice } from "../../src/notice.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../../src/sync/fleet/options.js";
import { entryOf, latin1, table, u32 } from "../protocol/wire.js";
import { plain, times } from "../support/odd-peers.js";

function rig(options: Partial<EngineOptions> = {}) {
  const notices: Notice[] = [];
  const all = { ...DEFAULT_ENGINE_OPTIONS, ...options };
  const engine = new Engine(all, (notice) => notices.push(notice), Math.random);
  let nowMs = 0;
  const connect = (name: string) => engine.connect(name, "test", new Encoder(), nowMs) as Link;
  return {
    engine,
    connect,
    /** Lists the tables, each with that many entries. */
    join(name: string, tables: TableDefinition[], entries = 0) {
      const link = connect(name);
      const sinks = tables.map((definition, at) => link.define(at + 1, definition, nowMs));
      link.lessonEnded("finished", nowMs);
      const put = (at: number, key: Buffer) => sinks[at].update(1, entryOf(key, [1]), nowMs);
      sinks.forEach((_, at) => times(entries, (key) => put(at, u32(key))));
      return { link, put, leave: () => link.closed(nowMs) };
    },
    /** With many tables, a round of housekeeping takes several slices. */
    work(laterMs = 1000) {
      nowMs += laterMs;
      times(8, () => engine.work(nowMs));
    },
    logged: (code: string) => notices.filter((one) => one.code === code).map((one) => one.fields),
    sizeOf: (name: string) => engine.catalog.find(plain(name))?.size,
  };
}

test("past the limit on tables one is ignored, until a departed peer's newest give way", () => {
  const { engine, join, work, logged, sizeOf } = rig();
  join("away", [plain("/bans")], 1).leave();
  const junk = join(
    "junk",
    times(MAX_TABLES - 1, (i) => plain(`/junk${i}`)),
    1,
  );
  const real = join("lb1", [plain("/hits.local"), plain("/hits.clust")], 1);
  work();
  expect(logged("TABLE_LIMIT_REACHED")).toMatchObject([{ table: "/hits.local" }, {}]);
  expect(sizeOf("/hits.local")).toBeUndefined();

  junk.leave();
  work();
  expect(logged("TABLE_DISPLACED")).toMatchObject([{ table: "/junk2046", entries: 1 }]);
  // It is asked again for what was dropped meanwhile.
  expect(real.link.resync.isReading).toBe(true);
  real.put(0, u32(1));
  expect(sizeOf("/hits.local")).toBe(1);

  join(
    "more",
    times(MAX_TABLES, (i) => plain(`/more${i}`)),
  );
  work();
  expect([sizeOf("/bans"), sizeOf("/hits.local")]).toEqual([1, 1]);
  expect(engine.warnings.get("TABLE_DISPLACED")).toBe(1024);
  expect(logged("TABLE_DISPLACED")).toHaveLength(100);
});

test("past the limit on nodes the absent one with the fewest parts gives way", () => {
  const { engine, join, connect, logged } = rig();
  const { fleet } = engine.context;
  join("empty", [plain("/hits.local")]).leave();
  join("counted", [plain("/hits.local")], 1).leave();
  times(MAX_NODES - 3, (i) => (fleet.admit(`live${i}`)!.isConnected = true));
  join("junk", []).leave();
  expect(["a", "b", "c", "d"].map((name) => connect(name)?.node.name)).toEqual([
    "a",
    "b",
    "c",
    undefined,
  ]);
  expect(logged("NODE_DISPLACED").map(({ peer }) => peer)).toEqual(["junk", "empty", "counted"]);
});

test("of a departed peer's long list, only the tables with entries are kept", () => {
  const { engine, join, work } = rig();
  const tables = times(600, (i) => plain(`/${i}.local`.padStart(1024, "n")));
  const { link, put, leave } = join("junk", tables);
  put(7, u32(1));
  leave();
  work();
  expect(link.node.tables).toEqual([tables[7]]);
  expect(engine.catalog.tables).toHaveLength(1);
});

test("absent nodes are forgotten early when their lists are too long together", () => {
  const { engine, join, work, logged } = rig();
  const tables = times(1000, (i) => plain(`/${i}`.padStart(1024, "n")));
  const { link } = join("lb1", tables);
  times(62, (i) => (engine.context.fleet.admit(`gone${i}`)!.tables = link.node.tables));
  work();
  expect(logged("NODE_DISPLACED")).toEqual([{ peer: "gone61" }, { peer: "gone60" }]);
});

test("a node's list rebinds the others only if it changes a role, and late tables share a survey", () => {
  const { engine, join, work } = rig();
  const first = join("lb1", [plain("/hits")]);
  const rebind = vi.spyOn(first.link, "rebind");
  const second = join("lb2", [plain("/hits")]);
  expect(second.link.node.tables).toBe(first.link.node.tables);
  const survey = vi.spyOn(engine.catalog, "survey");
  times(50, (i) => second.link.define(2, plain(`/late${i}`), 0));
  work();
  expect([survey.mock.calls.length, rebind.mock.calls.length]).toEqual([1, 0]);
  second.link.define(3, plain("/hits.clust"), 0);
  work();
  expect(first.link.peerTables.named("/hits")?.role).toBe("local");
});

test("a thousand small tables are restored in two slices, and share their metric series", () => {
  const { engine, join, work } = rig();
  const tables = times(1000, (i) => plain(`backend${i}`));
  const { link, put } = join("lb0", tables);
  work();
  work();
  expect(link.isInSync).toBe(true);
  for (const at of [1, 2]) put(at, u32(1));
  const received = () =>
    peerFamilies(new Door(engine), { peers: [], refusals: {} }, 0).find(({ name }) =>
      name.endsWith("updates_received_total"),
    )!.values;
  expect(received()).toHaveLength(1000);
  times(5, (i) => join(`lb${i + 1}`, tables));
  expect(received()).toHaveLength(6);
  expect(received()[0]).toEqual({ labels: { peer: "lb0", table: "" }, value: 2 });
});

test("a flood of mismatches is capped in the report and the log, and hides no other code", () => {
  const { engine, join, work, logged } = rig();
  const tables = (periodMs: number) => times(600, (i) => plain(`/t${i}`, `gpc0_rate(${periodMs})`));
  for (const periodMs of [1, 2, 3]) join(`lb${periodMs}`, tables(periodMs));
  work();
  expect(engine.mismatches).toHaveLength(1000);
  expect(engine.warnings.get("PERIOD_MISMATCH")).toBe(1000);
  expect(logged("PERIOD_MISMATCH")).toHaveLength(100);
  join("odd", [table("/t0", "ipv6", 16, "gpc0")]);
  work();
  expect(logged("KEY_MISMATCH")).toMatchObject([{ peer: "odd" }]);
});

test("rates past the limit on values are left out, with a warning", () => {
  const { engine, join, logged } = rig();
  times(7, (i) => join(`lb${i + 1}`, [plain("/t", `gpc_rate(100,${i + 1})`)]));
  expect(engine.catalog.tables[0].layout.cells).toHaveLength(640);
  expect(logged("RATES_LEFT_OUT")).toEqual([{ peer: "lb7", table: "/t", limit: 640 }]);
});

test.for(["/t", "/t.local"])("new fields do not widen %s past the limit on memory", (name) => {
  const { engine, join, logged, sizeOf } = rig({ maxMemoryBytes: 1 << 20 });
  join("lb1", [plain(name)], 1000);
  join("wide", [plain(name, "gpc(100)")], 1001);
  expect(logged("TABLE_TOO_WIDE")).toMatchObject([{ table: name, values: 100 }]);
  expect([sizeOf(name), engine.catalog.tables[0].layout.cells.length]).toEqual([1000, 1]);
  join("lb2", [plain(name, "gpc0 gpc1")], 1001);
  expect(sizeOf(name)).toBe(1001);
});

test.for(["/t", "/t.local"])("long keys after short ones keep %s within the memory", (name) => {
  const limitBytes = 1 << 20;
  const { engine, join, work, logged } = rig({ maxMemoryBytes: limitBytes });
  const { put } = join("lb1", [table(name, "string", 65_536, "gpc0")]);
  times(1000, (key) => put(0, latin1(`key${key}`)));
  expect(memoryOfAll(engine.catalog.tables)).toBeLessThan(limitBytes / 2);
  for (let key = 0; key < 200; key++) {
    put(0, latin1(`${key}`.padEnd(10_000, "k")));
    work(10);
    expect(memoryOfAll(engine.catalog.tables)).toBeLessThan(limitBytes);
  }
  expect(logged("MEMORY_FULL")).toHaveLength(1);
});

test.for(["/t", "/t.local"])("one long key costs %s no entries when memory is short", (name) => {
  const wide = table(name, "string", 1000, "gpc0");
  const fill = (put: (at: number, key: Buffer) => void) =>
    times(1000, (key) => put(0, latin1(`key${key}`)));
  const measured = rig();
  fill(measured.join("lb1", [wide]).put);
  // As after new fields, or a restart with a lower limit.
  const maxMemoryBytes = memoryOfAll(measured.engine.catalog.tables) / 0.95;
  const { engine, join, work } = rig({ maxMemoryBytes });
  const { put } = join("lb1", [wide]);
  fill(put);
  work(10);
  put(0, latin1("k".repeat(300)));
  work(10);
  expect(engine.catalog.find(wide)?.size).toBe(1000);
});

test("a tag that carries conn_cur is no new field, so its cluster table is never too wide", () => {
  const tables = [plain("/t.local", "conn_cur"), plain("/t.clust", "gpt(4)")];
  const measured = rig();
  measured.join("lb1", [tables[0]], 1000);
  const { join, logged } = rig({
    maxMemoryBytes: memoryOfAll(measured.engine.catalog.tables) / 0.7,
    tables: [{ name: "t.clust", connCurAs: "gpt[3]" }],
  });
  join("lb1", tables, 1000).leave();
  const { link } = join("lb1", tables);
  expect(logged("TABLE_TOO_WIDE")).toEqual([]);
  expect(link.peerTables.named("/t.clust")?.role).toBe("cluster");
});

test("a list that a fleet shares is kept whole, so a clear waits for its absent nodes", () => {
  const { engine, join, work } = rig();
  const tables = times(60, (i) => plain(`/t${i}`));
  const joined = times(100, (i) => join(`lb${i}`, tables));
  for (const { leave } of joined) leave();
  work();
  join("lb0", tables, 1);
  expect(engine.eraser.nodesWith(engine.catalog.find(tables[0])!)).toHaveLength(100);
});
