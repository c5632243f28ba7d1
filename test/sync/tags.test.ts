import { expect, test } from "vitest";
import type { WriteTo } from "../../src/sync/fleet/options.js";
import { CLUSTER, fleet, LOCAL, pair, table, updatesTo } from "./fleet.js";

const STORE = "server_id server_key gpt0 gpc0";
const DECLARED = ["native", "emulate"] as const;

/** Two nodes. Their cluster tables have `write-to` unless stickd emulates it, or it is `absent`. */
function tagged(mode: WriteTo | "absent") {
  const hasWriteTo = mode === "native" || mode === "undeclared";
  const tables = pair(STORE, {}, { writeTo: hasWriteTo ? LOCAL : undefined });
  const made = fleet([tables, tables], { writeTo: mode === "absent" ? "undeclared" : mode });
  const write = (at: number, values: Record<string, number | string>) => {
    made.nodes[at].track(LOCAL, "k", { gpc0: 1 }, values);
    made.wait();
  };
  return { ...made, write };
}

test("the latest change wins, also one back to 0, and a repeat is no change", () => {
  const { write, readings } = tagged("absent");
  write(0, { gpt0: 1 });
  write(1, {});
  expect(readings("gpt0")).toEqual([1, 1]);
  write(1, { gpt0: 2 });
  write(0, {});
  expect(readings("gpt0")).toEqual([2, 2]);
  write(1, { gpt0: 0 });
  write(0, {});
  expect(readings("gpt0")).toEqual([0, 0]);
});

test.for(["undeclared", ...DECLARED] as const)(
  "our own old value is no change, write-to %s",
  (mode) => {
    const { nodes, write, wait, readings } = tagged(mode);
    write(0, { gpt0: 1 });
    nodes[1].stall("down", 1000);
    write(0, { gpt0: 2 });
    write(1, {});
    wait(1000);
    expect([readings("gpt0"), readings("gpt0", LOCAL)]).toEqual([
      [2, 2],
      [2, 2],
    ]);
  },
);

test.for(["absent", ...DECLARED] as const)("an evicted entry lifts no ban, write-to %s", (mode) => {
  const { nodes, write, readings } = tagged(mode);
  write(0, { gpt0: 1, gpc0: 9 });
  nodes[0].evict(LOCAL, "k");
  write(0, {});
  write(0, {});
  expect([readings("gpt0"), readings("gpc0")]).toEqual([
    [1, 1],
    [2, 2],
  ]);
});

test.for(DECLARED)("any node can lift a ban, write-to %s", (mode) => {
  const { write, readings } = tagged(mode);
  write(1, {});
  write(0, { gpt0: 1 });
  expect(readings("gpt0", LOCAL)).toEqual([1, 1]);
  write(1, { gpt0: 0 });
  expect(readings("gpt0", LOCAL)).toEqual([0, 0]);
});

test.for(DECLARED)("a counter update erases no ban that is on its way, write-to %s", (mode) => {
  const { nodes, write, wait, readings } = tagged(mode);
  write(0, { gpt0: 1 });
  nodes[0].stall("up", 1000);
  write(0, { gpt0: 2 });
  write(1, {});
  expect(readings("gpt0", LOCAL)).toEqual([2, 1]);
  wait(1000);
  expect(readings("gpt0", LOCAL)).toEqual([2, 2]);
});

test("the 0 that we sent before a later array element is no change", () => {
  const tables = pair("gpt(2)", {}, { writeTo: LOCAL });
  const { nodes, wait, readings } = fleet(
    [tables, tables],
    { writeTo: "native" },
    { delayMs: () => 20 },
  );
  nodes[0].set(LOCAL, "k", { "gpt[1]": 5 });
  wait(30);
  nodes[1].set(LOCAL, "k", { "gpt[0]": 7 });
  wait(15);
  nodes[1].set(LOCAL, "k", {});
  wait(500);
  expect(readings("gpt[0]", LOCAL)).toEqual([7, 7]);
});

test("a tag that was never set is never sent", () => {
  const { world, nodes, write } = tagged("native");
  const updates = updatesTo(nodes[1]);
  write(0, {});
  nodes[1].restart();
  world.settle();
  const sent = updates.flatMap(({ definition }) => definition.fields.map(({ type }) => type.name));
  expect(new Set(sent)).toEqual(new Set(["gpc0"]));
});

test("a server's ID and name move together", () => {
  const { write, readings } = tagged("native");
  const server = () => [readings("server_id", LOCAL)[1], readings("server_key", LOCAL)[1]];
  write(0, { server_id: 1, server_key: "web1" });
  write(0, { server_id: 2, server_key: "web2" });
  expect(server()).toEqual([2, "web2"]);
  write(0, { server_id: 0 });
  expect(server()).toEqual([2, "web2"]);
});

test("a tag is sent again with a copy that has expired", () => {
  const tables = pair("gpt0 gpc0", {}, { expireMs: 5000 });
  const { nodes, wait, readings } = fleet([tables, tables]);
  nodes[0].set(LOCAL, "k", { gpt0: 1 });
  wait(6000);
  expect(readings("gpt0")).toEqual([0, 0]);
  nodes[1].track(LOCAL, "k", { gpc0: 1 });
  wait();
  expect(readings("gpt0")).toEqual([1, 1]);
});

test("an others table has the whole key's tags and lifetime", () => {
  const { nodes, wait, readings } = fleet([[table(LOCAL, STORE), table("/t.others", STORE)]]);
  nodes[0].set(LOCAL, "k", { gpt0: 1, gpc0: 5 });
  wait(59_900);
  expect([readings("gpt0", "/t.others"), readings("gpc0", "/t.others")]).toEqual([[1], [0]]);
});

test("write-to renews a node's part up to the key's end, with no further send", () => {
  const { nodes, write, wait, readings } = tagged("native");
  write(0, {});
  wait(40_000);
  write(1, {});
  const updates = updatesTo(nodes[0]);
  wait(59_800);
  expect(readings("gpc0")).toEqual([2, 2]);
  wait(300);
  expect([nodes[0].find(LOCAL, "k"), nodes[0].find(CLUSTER, "k")]).toEqual([undefined, undefined]);
  expect(updates).toEqual([]);
});
