import { expect, test } from "vitest";
import { memoryOf } from "../../src/sync/store/memory.js";
import { fleet, LOCAL, pair, table } from "./fleet.js";

const LIMIT_BYTES = 100_000;

test.for([LOCAL, "/flood"])(
  "a flood of %s stays within the memory limit, and evicts no ban",
  (name) => {
    const tables = [...pair("gpc0"), table("/flood", "gpc0"), table("/bans", "gpt0")];
    const { engine, nodes, notices, wait } = fleet([tables], { maxMemoryBytes: LIMIT_BYTES });
    const bytes = () => engine.catalog.tables.reduce((sum, each) => sum + memoryOf(each), 0);
    for (let key = 0; key < 2000; key++) {
      nodes[0].track(name, `key${key}`, { gpc0: 1 });
      if (key % 100 === 0) nodes[0].set("/bans", `key${key}`, { gpt0: 1 });
      if (key % 10 === 0) wait(2);
    }
    wait(200);
    expect(bytes()).toBeGreaterThan(0.8 * LIMIT_BYTES);
    expect(bytes()).toBeLessThan(LIMIT_BYTES);
    expect(engine.catalog.tables.find(({ identity }) => identity.name === "/bans")?.size).toBe(20);
    expect(notices.map(({ code }) => code)).toEqual(["MEMORY_FULL"]);

    wait(61_000);
    expect(bytes()).toBeLessThan(1000);
    nodes[0].track(name, "again", { gpc0: 1 });
    wait();
    expect(engine.catalog.tables.reduce((sum, { size }) => sum + size, 0)).toBe(1);
  },
);

test("a node that joins a flood late loses no heavy client to it", () => {
  const tables = pair("http_req_cnt");
  const { nodes, wait, readings } = fleet([tables, tables], { maxMemoryBytes: LIMIT_BYTES });
  nodes[1].track(LOCAL, "k", { http_req_cnt: 100 });
  wait();
  for (let key = 0; key < 2000; key++) {
    nodes[0].track(LOCAL, `key${key}`, { http_req_cnt: 1 });
    if (key > 1500 && key % 10 === 0) nodes[1].track(LOCAL, `late${key}`, { http_req_cnt: 2 });
    if (key % 10 === 9) wait(2);
  }
  wait();
  nodes[0].track(LOCAL, "k", { http_req_cnt: 1 });
  wait();
  expect(readings("http_req_cnt")).toEqual([101, 101]);
});
