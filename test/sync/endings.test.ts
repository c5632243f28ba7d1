// Races with the zeros that end an entry, which real nodes cannot be made to run on demand.
import { expect, test } from "vitest";
import { CLUSTER, fleet, LOCAL, pair, table, updatesTo } from "./fleet.js";

const EXPIRE_MS = 20_000;
const DELAY_MS = 10;

/** The node was restored halfway through the key's life, so its copies would end 10 s late. */
function restoredLate(tables = [table("/bans", "gpt0 http_req_cnt", { expireMs: EXPIRE_MS })]) {
  const made = fleet(
    [tables, tables],
    { keepCounts: true },
    { version: "2.6", delayMs: () => DELAY_MS },
  );
  const { world, nodes, wait } = made;
  nodes[0].track(tables[0].name, "k", { http_req_cnt: 50 }, { gpt0: 1 });
  const endMs = world.clock.nowMs + DELAY_MS + EXPIRE_MS;
  wait(EXPIRE_MS / 2);
  nodes[0].restart();
  world.settle();
  return { ...made, until: (offsetMs: number) => wait(endMs + offsetMs - world.clock.nowMs) };
}

const summed = () => pair("gpt0 http_req_cnt", { expireMs: EXPIRE_MS });

test("only the node whose copy would end late is sent zeros", () => {
  const { nodes, until, readings } = restoredLate();
  until(-100);
  const updates = nodes.map(updatesTo);
  expect(readings("gpt0", "/bans")).toEqual([1, 1]);
  until(100);
  expect(readings("gpt0", "/bans")).toEqual([0, 0]);
  expect(updates.map(({ length }) => length)).toEqual([1, 0]);
});

test.for([
  { kind: "shared", tables: undefined, written: "/bans", read: "/bans" },
  { kind: "summed", tables: summed(), written: LOCAL, read: CLUSTER },
])("a renewal that crosses the end of a $kind entry wins", ({ tables, written, read }) => {
  const { nodes, until, wait, readings } = restoredLate(tables);
  until(-DELAY_MS / 2);
  nodes[0].track(written, "k", { http_req_cnt: 1 });
  // This one meets the zeros, before the renewal has come back.
  until(DELAY_MS + 2);
  expect(nodes[0].read(written, "k", "gpt0")).toBe(0);
  nodes[0].track(written, "k", { http_req_cnt: 1 });
  wait(500);
  nodes[0].track(written, "k", { http_req_cnt: 1 });
  wait(500);
  expect(readings("gpt0", read)).toEqual([1, 1]);
  expect(readings("http_req_cnt", read)).toEqual([52, 52]);
});

test("more endings than may wait for a node are all carried out", { timeout: 60_000 }, () => {
  const bans = [table("/bans", "gpt0", { expireMs: EXPIRE_MS })];
  const { world, engine, nodes, wait } = fleet([bans], {}, { version: "2.6", capacity: 100_000 });
  const [node] = nodes;
  const keys = Array.from({ length: 70_000 }, (_, at) => `${at}`);
  const own = node.process.table("/bans")!;
  for (const key of keys) own.touch(key, world.clock.nowMs)!.values.gpt0 = 1;
  node.process.flush();
  const endMs = world.clock.nowMs + EXPIRE_MS;
  wait(EXPIRE_MS / 2);
  node.restart();
  world.settle();
  wait(endMs - 100 - world.clock.nowMs);
  node.stall("down", 500);
  wait(2000);
  expect(engine.catalog.tables[0].size).toBe(0);
  expect(keys.filter((key) => node.read("/bans", key, "gpt0")).length).toBe(0);
});

test("the end of a key in one table hides no lift of it in another", () => {
  const brief = table("/bans", "gpt0 http_req_cnt", { expireMs: EXPIRE_MS });
  const { nodes, until, wait, readings } = restoredLate([brief, ...pair("gpt0")]);
  nodes[0].set(LOCAL, "k", { gpt0: 1 });
  until(-2);
  expect(readings("gpt0")).toEqual([1, 1]);
  nodes[0].set(LOCAL, "k", { gpt0: 0 });
  wait(1000);
  expect(readings("gpt0")).toEqual([0, 0]);
});

test("a large table may end while it is being restored", { timeout: 60_000 }, () => {
  const bans = [table("/bans", "gpt0", { expireMs: EXPIRE_MS })];
  const { world, engine, nodes, wait } = fleet([bans, bans], {}, { capacity: 100 });
  const [busy, slow] = nodes;
  slow.cutOff();
  const own = busy.process.table("/bans")!;
  for (let key = 0; key < 3000; key++) own.touch(`${key}`, world.clock.nowMs);
  busy.process.flush();
  wait(EXPIRE_MS - 1000);
  let sent = 0;
  slow.onUpdate = () => sent++ === 0 && slow.stall("down", 3000);
  slow.mend();
  wait(5000);
  expect([engine.catalog.tables[0].size, slow.isInSync]).toEqual([0, true]);
  expect(sent).toBeLessThan(3000);
});

test.for(["its end", "another node's touch"])(
  "a ban that a node holds back during a lesson is not overwritten by %s",
  (write) => {
    const bans = [table("/bans", "gpt0 http_req_cnt", { expireMs: EXPIRE_MS })];
    const { nodes, wait, readings } = fleet([bans, bans], {}, { version: "2.6" });
    const [teacher, other] = nodes;
    other.track("/bans", "k", { http_req_cnt: 1 });
    // A new process is read again after a second, and sends nothing more until that is confirmed.
    wait(write === "its end" ? EXPIRE_MS - 1400 : 100);
    teacher.restart();
    while (!teacher.isInSync) wait(10);
    wait(700);
    teacher.stall("up", 1200);
    wait(500);
    teacher.track("/bans", "k", { http_req_cnt: 1 }, { gpt0: 1 });
    if (write !== "its end") other.track("/bans", "k", { http_req_cnt: 1 });
    wait(3000);
    expect(readings("gpt0", "/bans")).toEqual([1, 1]);
  },
);
