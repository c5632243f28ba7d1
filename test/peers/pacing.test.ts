import { expect, test } from "vitest";
import { Pacer } from "../../src/peers/pacer.js";
import { fleet, LOCAL, pair, table } from "../sync/fleet.js";

/** When batches leave, if there is always something to send. */
function batchTimes(nodes: number, maxDelayMs: number, pacer = new Pacer(false), fromMs = 0) {
  const times = [];
  for (let nowMs = fromMs; times.length < 8; nowMs = Math.max(nowMs, pacer.dueMs)) {
    pacer.noteBatch(nodes, maxDelayMs, nowMs);
    times.push(nowMs - fromMs);
  }
  return times;
}

test("after a few at once, batches are a millisecond apart per node, up to the limit", () => {
  expect(batchTimes(3, 20)).toEqual([0, 0, 0, 0, 0, 3, 6, 9]);
  expect(batchTimes(50, 20)).toEqual([0, 0, 0, 0, 0, 20, 40, 60]);
  expect(batchTimes(50, 0)).toEqual([0, 0, 0, 0, 0, 0, 0, 0]);
});

test("urgent batches never put the next one off by more than the delay, and a pause resets it", () => {
  const pacer = new Pacer(false);
  for (let count = 0; count < 100; count++) pacer.noteBatch(10, 20, 0);
  expect(pacer.dueMs).toBe(10);
  expect(batchTimes(10, 20, pacer, 1000).slice(0, 6)).toEqual([0, 0, 0, 0, 0, 10]);
});

test("a ban, an assignment and a fast climb are urgent, and a count is not", () => {
  const tables = [...pair("gpt0 http_req_cnt"), table("/sticky", "server_id")];
  const { engine, nodes, wait } = fleet([tables, tables]);
  const work = engine.work.bind(engine);
  const isUrgent = (...request: Parameters<(typeof nodes)[0]["track"]>) => {
    let wasUrgent = false;
    engine.work = (nowMs) => ((wasUrgent ||= engine.isUrgent), work(nowMs));
    nodes[0].track(...request);
    wait();
    return wasUrgent;
  };
  expect(isUrgent(LOCAL, "k", { http_req_cnt: 1 })).toBe(false);
  expect(isUrgent(LOCAL, "k", { http_req_cnt: 10_000 })).toBe(true);
  expect(isUrgent(LOCAL, "k", { http_req_cnt: 10 })).toBe(false);
  expect(isUrgent(LOCAL, "k", { http_req_cnt: 1 }, { gpt0: 1 })).toBe(true);
  expect(isUrgent(LOCAL, "k", { http_req_cnt: 1 })).toBe(false);
  expect(isUrgent("/sticky", "k", {}, { server_id: 2 })).toBe(true);
  expect(isUrgent("/sticky", "k", {}, { server_id: 2 })).toBe(false);
});
