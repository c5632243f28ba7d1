import { describe, expect, test } from "vitest";
import { CLUSTER, fleet, LOCAL, pair, table, updatesTo } from "./fleet.js";

const MAX_U32 = 2 ** 32 - 1;

describe("counters and rates", () => {
  test.for([
    ["http_req_cnt", MAX_U32 - 2, 1, MAX_U32 - 1],
    ["http_req_cnt", MAX_U32, 5, MAX_U32],
    ["bytes_in_cnt", 2n ** 32n - 1n, 1n, 2n ** 32n],
    ["bytes_in_cnt", 2n ** 63n + 1n, 2n ** 53n + 2n, 2n ** 63n + 2n ** 53n + 3n],
    ["bytes_in_cnt", 2n ** 64n - 1n, 1n, 2n ** 64n - 1n],
    ["bytes_in_cnt", 2n ** 63n, 2n ** 63n + 9n, 2n ** 64n - 1n],
  ] as const)("%s of %s and %s is %s", ([cell, first, second, sum]) => {
    const { nodes, wait, readings } = fleet([pair(cell), pair(cell)]);
    nodes[0].set(LOCAL, "k", { [cell]: first });
    nodes[1].set(LOCAL, "k", { [cell]: second });
    wait();
    expect(readings(cell)).toEqual([sum, sum]);
  });

  test("a summed rate saturates, also across its two periods", () => {
    const tables = pair("bytes_in_rate(10000)");
    const { nodes, wait, readings } = fleet([tables, tables]);
    nodes[0].track(LOCAL, "k", { bytes_in_rate: 3e9 });
    wait(10_100);
    for (const node of nodes) node.track(LOCAL, "k", { bytes_in_rate: 1e9 });
    wait();
    expect(readings("bytes_in_rate")[0]).toBeGreaterThan(0.99 * MAX_U32);
  });

  test("a rate with one part is sent once, and one with two follows them to 0", () => {
    const tables = pair("http_req_rate(10000)");
    const { nodes, wait, readings } = fleet([tables, tables]);
    const updates = updatesTo(nodes[1]);
    nodes[0].track(LOCAL, "alone", { http_req_rate: 1000 });
    nodes[0].track(LOCAL, "k", { http_req_rate: 1000 });
    wait(6000);
    nodes[1].track(LOCAL, "k", { http_req_rate: 3000 });
    for (let step = 0; step < 420; step++) {
      wait(50);
      const [first, second] = readings("http_req_rate", LOCAL) as number[];
      const [sum] = readings("http_req_rate") as number[];
      expect(Math.abs(sum - first - second)).toBeLessThanOrEqual(2 + 0.02 * 4000);
    }
    expect(readings("http_req_rate")).toEqual([0, 0]);
    expect(updates.filter(({ key }) => key === "alone")).toHaveLength(1);
    expect(updates.length).toBeLessThan(100);
  });

  test("a lower count from a node in sync is a real reset", () => {
    const { nodes, wait, readings } = fleet([pair("gpc0"), pair("gpc0")]);
    for (const node of nodes) node.track(LOCAL, "k", { gpc0: 10 });
    wait();
    nodes[0].set(LOCAL, "k", { gpc0: 0 });
    wait();
    expect(readings("gpc0")).toEqual([10, 10]);
  });

  test("a key is zeroed in a cluster table that would keep it for ever", () => {
    const { nodes, wait, readings } = fleet([
      pair("gpt0 gpc0", { expireMs: 5000 }, { expireMs: 0 }),
    ]);
    nodes[0].set(LOCAL, "k", { gpt0: 1, gpc0: 4 });
    wait(4900);
    expect([readings("gpt0"), readings("gpc0")]).toEqual([[1], [4]]);
    wait(200);
    expect([readings("gpt0"), readings("gpc0")]).toEqual([[0], [0]]);
  });
});

describe("conn_cur", () => {
  test.for(["undeclared", "native"] as const)(
    "never lapses while in use, write-to %s",
    (writeTo) => {
      const cluster = { isRecvOnly: true, writeTo: writeTo === "native" ? LOCAL : undefined };
      const tables = pair("conn_cur", { expireMs: 3000 }, cluster);
      let delayMs = 1;
      const { nodes, wait, readings } = fleet(
        [tables, tables],
        { writeTo },
        { delayMs: () => delayMs },
      );
      nodes[0].track(LOCAL, "k", { conn_cur: 2 });
      nodes[1].track(LOCAL, "k", { conn_cur: 3 });
      wait();
      const seen = new Set();
      for (let step = 0; step < 2000; step++) {
        delayMs = 1 + Math.floor(step / 20);
        wait(10);
        seen.add(readings("conn_cur").join());
      }
      expect([...seen]).toEqual(["5,5"]);
    },
  );

  test.for(["gpc1", "gpt0", "gpc[1]", "gpt[1]"])(
    "is published as %s, for connected nodes",
    (cell) => {
      const tables = [
        table(LOCAL, "conn_cur gpc0"),
        table(CLUSTER, `gpc0 ${cell.replace("[1]", "(2)")}`),
      ];
      const { nodes, wait, readings } = fleet([tables, tables], {
        tables: [{ name: "t.clust", connCurAs: cell }],
      });
      nodes[0].track(LOCAL, "k", { conn_cur: 2, gpc0: 10 });
      nodes[1].track(LOCAL, "k", { conn_cur: 3, gpc0: 10 });
      wait();
      expect(readings(cell)).toEqual([5, 5]);
      nodes[1].cut(1000);
      wait();
      expect([readings(cell)[0], readings("gpc0")[0]]).toEqual([2, 20]);
      wait(1000);
      expect(readings(cell)).toEqual([5, 5]);
    },
  );
});

test("a copy of conn_cur that a reload hands over is zeroed", () => {
  const tables = pair("conn_cur", { expireMs: 3000 }, { isRecvOnly: true });
  const { nodes, wait, readings } = fleet([tables]);
  nodes[0].track(LOCAL, "k", { conn_cur: 4 });
  wait(2900);
  nodes[0].reload({ dialMs: 200 });
  wait(400);
  expect(readings("conn_cur")).toEqual([0]);
});

describe("caps", () => {
  test.for([LOCAL, "/shared"])("%s drops the entry nearest its end", (name) => {
    const tables = [...pair("gpc0"), table("/shared", "gpc0")];
    const { world, engine, notices, nodes, wait } = fleet([tables], { maxEntries: 3 });
    for (const key of ["a", "b", "c", "a", "d", "e"]) {
      nodes[0].track(name, key, { gpc0: 1 });
      wait();
    }
    nodes[0].restart();
    world.settle();
    expect(["a", "b", "c", "d", "e"].filter((key) => nodes[0].find(name, key))).toEqual([
      "a",
      "d",
      "e",
    ]);
    expect(engine.catalog.tables.reduce((sum, { evictions }) => sum + evictions, 0)).toBe(2);
    expect(notices.map(({ code }) => code)).toEqual(["TABLE_FULL"]);
  });

  test("one node's flood evicts only its own parts", () => {
    const { nodes, wait, readings } = fleet([pair("gpc0"), pair("gpc0")], {
      tables: [{ name: "t.local", maxEntries: 2 }],
    });
    nodes[0].track(LOCAL, "k", { gpc0: 1 });
    nodes[1].track(LOCAL, "k", { gpc0: 10 });
    wait();
    for (let key = 0; key < 50; key++) nodes[1].track(LOCAL, `${key}`, { gpc0: 20 });
    wait();
    expect(readings("gpc0")).toEqual([1, 1]);
  });
});

test("a forgotten node loses its counters, and its tags last until the key ends", () => {
  const tables = pair("gpt0 gpc0");
  const { world, notices, nodes, wait } = fleet([tables, tables], { forgetAfterMs: 10_000 });
  const read = () => ["gpc0", "gpt0"].map((cell) => nodes[0].read(CLUSTER, "k", cell));
  nodes[1].set(LOCAL, "k", { gpc0: 7, gpt0: 1 });
  wait();
  nodes[1].cut(1e6);
  wait(9900);
  expect(read()).toEqual([7, 1]);
  wait(300);
  expect(read()).toEqual([0, 1]);
  expect(notices).toMatchObject([{ code: "NODE_FORGOTTEN", fields: { peer: "lb2" } }]);
  const newcomer = world.addNode(tables);
  wait(49_600);
  expect(newcomer.read(CLUSTER, "k", "gpt0")).toBe(1);
  wait(300);
  expect(newcomer.find(CLUSTER, "k")).toBeUndefined();
});
