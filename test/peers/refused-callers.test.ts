import { expect } from "vitest";
import { describeRefused } from "../../src/admin/peers.js";
import { RefusedCallers } from "../../src/peers/refused-callers.js";
import { HOST, test } from "../support/index.js";
import { FakePeer, Rig } from "./rig.js";

const REASON = { code: "NOT_ADMITTED" } as const;

test("counts a caller's refusals until it has been silent for ten minutes", () => {
  const callers = new RefusedCallers();
  for (const nowMs of [0, 1000]) callers.add("a", "lb1", REASON, nowMs);
  expect(callers.list(1500)).toMatchObject([{ host: "a", name: "lb1", count: 2, ageMs: 500 }]);
  expect(callers.list(601_000)).toEqual([]);
});

test("is bounded, and one host cannot push the others out", () => {
  const callers = new RefusedCallers();
  callers.add("quiet", "lb1", REASON, 0);
  for (let index = 0; index < 100; index++) callers.add("loud", `n${index}`, REASON, 0);
  expect(callers.list(0).map(({ host }) => host)).toEqual([...Array(8).fill("loud"), "quiet"]);
  for (let index = 0; index < 100; index++) callers.add(`h${index}`, undefined, REASON, 0);
  expect(callers.list(0)).toHaveLength(64);
});

test("escapes what a caller says, and drops one that gets in", async ({ scope }) => {
  const rig = await Rig.start(scope);
  await FakePeer.call(scope, rig.port, "lb\x1b 1", "other\x9b");
  expect(describeRefused(rig.network.refusedCallers())).toMatchObject([
    {
      name: "lb\\e",
      address: HOST,
      code: "WRONG_NAME",
      message: expect.stringContaining("called: other\\x9B"),
    },
  ]);
  await FakePeer.call(scope, rig.port, "lb\x1b 1");
  expect(rig.network.refusedCallers()).toEqual([]);
});
