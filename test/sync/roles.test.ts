import { describe, expect, test } from "vitest";
import type { EngineOptions } from "../../src/sync/fleet/options.js";
import { CLUSTER, fleet, LOCAL, pair, table } from "./fleet.js";

const counting = (...names: string[]) => names.map((name) => table(name, "gpc0"));

/** Two nodes count 1 and then 2 in the first table. Returns what they read in each table. */
function counted(names: string[], options: Partial<EngineOptions> = {}) {
  const { nodes, wait, readings } = fleet([counting(...names), counting(...names)], options);
  nodes.forEach((node, at) => {
    node.set(names[0], "k", { gpc0: at + 1 });
    wait();
  });
  return names.map((name) => readings("gpc0", name).join());
}

describe("roles", () => {
  test.for<[string, string, Partial<EngineOptions>?]>([
    ["/t.local", "/t.clust"],
    ["/t.local", "/t.cluster"],
    ["/t.uncombined", "/t.aggregate"],
    ["t", "t.agg"],
    ["/t", "/t.aggr"],
    ["t.local", "/t.clust"],
    ["/mine", "/all", { pairs: [{ local: "fleet/mine", cluster: "all" }] }],
    ["/t_in", "/t_out", { suffixes: { local: ["_in"], cluster: ["_out"], others: [] } }],
  ])("%s is summed into %s", ([local, cluster, options]) => {
    expect(counted([local, cluster], options)).toEqual(["1,2", "3,3"]);
  });

  test("an others table leaves out the reader's own part", () => {
    expect(counted([LOCAL, "/t.others"])).toEqual(["1,2", "2,1"]);
  });

  test("a cluster table is never input", () => {
    expect(counted([CLUSTER, LOCAL])).toEqual(["1,2", "0,0"]);
  });

  test("any other table is shared, also X beside X.local", () => {
    expect(counted(["/t"])).toEqual(["2,2"]);
    expect(counted(["/t", LOCAL, CLUSTER])).toEqual(["2,2", "0,0", "0,0"]);
  });

  test("settings can share a table, ignore it, or turn relaying off", () => {
    expect(counted([LOCAL, CLUSTER], { tables: [{ name: "t.local", role: "shared" }] })).toEqual([
      "2,2",
      "0,0",
    ]);
    expect(counted([LOCAL, CLUSTER], { tables: [{ name: "t.local", role: "ignored" }] })).toEqual([
      "1,2",
      "0,0",
    ]);
    expect(counted(["/t"], { relay: false })).toEqual(["1,2"]);
  });

  test.for([
    [["/t", "/t.agg"], 0],
    [["/t"], 5],
  ] as const)("nothing is relayed from a node before it has listed %j", ([names, relayed]) => {
    const { world, nodes, wait } = fleet([counting("/t")]);
    const late = world.addNode(counting(...names));
    late.cut(6000);
    late.track("/t", "k", { gpc0: 5 });
    wait(6000);
    late.stall("down", 1000);
    wait(900);
    expect(nodes[0].read("/t", "k", "gpc0")).toBe(0);
    world.settle();
    expect(nodes[0].read("/t", "k", "gpc0")).toBe(relayed);
    expect(late.read(names.at(-1)!, "k", "gpc0")).toBe(5);
  });

  test("a table that was relayed is summed only once it is empty", () => {
    const { world, notices, nodes, wait, readings } = fleet([counting("/t"), counting("/t")]);
    nodes[0].track("/t", "k", { gpc0: 5 });
    wait();
    for (const node of nodes) node.reload({ tables: counting("/t", "/t.agg") });
    world.settle();
    expect(readings("gpc0", "/t.agg")).toEqual([0, 0]);
    expect(notices.map(({ code }) => code)).toContain("TABLE_WAS_RELAYED");
    wait(61_000);
    for (const node of nodes) node.track("/t", "k", { gpc0: 1 });
    wait();
    expect(readings("gpc0", "/t.agg")).toEqual([2, 2]);
  });
});

describe("nodes that differ", () => {
  test("add up the fields and elements that they have", () => {
    const { nodes, wait, readings } = fleet([
      pair("gpc0 conn_cnt gpc(3)"),
      pair("conn_cnt gpc1 gpc(2)"),
    ]);
    nodes[0].set(LOCAL, "k", { gpc0: 1, conn_cnt: 2, "gpc[1]": 3, "gpc[2]": 4 });
    nodes[1].set(LOCAL, "k", { gpc1: 10, conn_cnt: 20, "gpc[1]": 30 });
    wait();
    expect([readings("conn_cnt"), readings("gpc[1]")]).toEqual([
      [22, 22],
      [33, 33],
    ]);
    expect([nodes[0].read(CLUSTER, "k", "gpc[2]"), nodes[1].read(CLUSTER, "k", "gpc1")]).toEqual([
      4, 10,
    ]);
  });

  test("keep their counts when a store list changes", () => {
    const { world, nodes, wait, readings } = fleet([pair("conn_cnt"), pair("conn_cnt")]);
    for (const node of nodes) node.track(LOCAL, "k", { conn_cnt: 5 });
    wait();
    nodes[0].reload({ tables: pair("gpt0 gpc0 conn_cnt") });
    world.settle();
    nodes[0].track(LOCAL, "k", { gpc0: 1, conn_cnt: 1 }, { gpt0: 9 });
    wait();
    expect(readings("conn_cnt")).toEqual([11, 11]);
    expect(["gpc0", "gpt0"].map((cell) => nodes[0].read(CLUSTER, "k", cell))).toEqual([1, 9]);
  });

  test("never mix rates of different periods", () => {
    const configs = [10_000, 10_000, 60_000].map((ms) => pair(`gpc0 conn_rate(${ms})`));
    const { notices, nodes, wait, readings } = fleet(configs);
    for (const node of nodes) node.track(LOCAL, "k", { gpc0: 1, conn_rate: 5 });
    wait();
    expect([readings("gpc0"), readings("conn_rate")]).toEqual([
      [3, 3, 3],
      [10, 10, 5],
    ]);
    expect(notices[0]).toMatchObject({ code: "PERIOD_MISMATCH", fields: { peer: "lb3" } });
  });

  test("never mix keys of different sizes", () => {
    const { notices, nodes, wait, readings } = fleet(
      [32, 32, 9].map((keySize) => pair("gpc0", { keySize })),
    );
    for (const node of nodes) node.track(LOCAL, "k", { gpc0: 1 });
    wait();
    expect(readings("gpc0")).toEqual([2, 2, 1]);
    expect(notices[0]).toMatchObject({ code: "KEY_MISMATCH", fields: { peer: "lb3" } });
  });

  test("are warned of a cluster table that expires too soon", () => {
    const { notices } = fleet([pair("gpc0", {}, { expireMs: 1000 })]);
    expect(notices).toMatchObject([{ code: "CLUSTER_EXPIRE_SHORT", fields: { table: CLUSTER } }]);
  });
});
