import { expect, test } from "vitest";
import { matchesPattern } from "../../src/peers/admission.js";
import { DialSchedule } from "../../src/peers/dial-schedule.js";
import { Rivalry } from "../../src/peers/rivalry.js";

test.for([
  ["lb1", ["lb1"], ["lb", "lb11", "LB1"]],
  ["lb-*", ["lb-", "lb-eu-1"], ["lb", "xlb-1"]],
  ["lb?.eu", ["lb1.eu"], ["lb.eu", "lb1xeu"]],
  ["*a*a*a*a*a*b", ["aaaaab", "xaabaaab"], ["a".repeat(255)]],
] as const)("the pattern %s", ([pattern, admitted, refused]) => {
  expect([...admitted, ...refused].filter((name) => matchesPattern(pattern, name))).toEqual(
    admitted,
  );
});

test("failed calls back off to 5 s, and a lost connection waits 50 to 2050 ms", () => {
  const delays = (random: number) => {
    const schedule = new DialSchedule(() => random);
    const fail = () => (schedule.failed("SOCKET_ERROR", 0), schedule.dueMs);
    const failures = Array.from({ length: 2000 }, fail);
    schedule.disconnected(0);
    return [...new Set(failures), schedule.dueMs, fail()];
  };
  expect(delays(0)).toEqual([125, 250, 500, 1000, 2000, 2500, 50, 125]);
  expect(delays(1)).toEqual([250, 500, 1000, 2000, 4000, 5000, 2050, 250]);
});

test("a peer that refuses both versions is not called in a loop", () => {
  const schedule = new DialSchedule(() => 1);
  const refuse = () => [schedule.failed("REFUSED_VERSION", 0), schedule.version, schedule.dueMs];
  expect([refuse(), refuse()]).toEqual([
    [false, "2.0", 0],
    [true, "2.1", 250],
  ]);
});

test("rivals are reported once a minute", () => {
  const rivalry = new Rivalry();
  const reports = Array.from({ length: 100 }, (_, second) => second).filter(
    (second) =>
      (second % 2
        ? rivalry.displace("b", "a", second * 1000)
        : rivalry.displace("a", "b", second * 1000)) && rivalry.takeReport(second * 1000),
  );
  expect(reports).toEqual([1, 61]);
});

test("rivals with one address and pid are told from a rare reconnect by how often they return", () => {
  const reports = (intervalMs: number) => {
    const rivalry = new Rivalry();
    return [0, 1, 2, 3, 4].filter((turn) => rivalry.displace("a", "a", turn * intervalMs));
  };
  expect([reports(5000), reports(30_000)]).toEqual([[3, 4], []]);
});
