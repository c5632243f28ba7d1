// What stickd can conclude once it knows that its updates reach the nodes' local tables.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { startFleet, test, type Scope } from "../support/index.js";
import { lastLesson } from "./last-lesson.js";

const KEY = "127.0.0.1";

function start(scope: Scope, writeTo: "native" | "emulate", expireMs: number) {
  const store = `type ip size 1k expire ${expireMs} store gpt0,http_req_cnt`;
  const isNative = writeTo === "native";
  return startFleet(scope, {
    nodes: [isNative ? "3.0" : "2.6", "3.2"],
    link: {},
    stickd: { args: ["--write-to", writeTo] },
    tables: `
      table users.local ${store}
      table users.clust ${store} ${isNative ? "write-to fleet/users.local" : ""}`,
    rules: "http-request track-sc0 src table fleet/users.local",
  });
}

test.concurrent.for(["native", "emulate"] as const)(
  "%s: a node lifts a ban that it never reported",
  async (writeTo, { scope }) => {
    const fleet = await start(scope, writeTo, 600_000);
    const [lifter, banner] = fleet.nodes;
    const bans = () => fleet.values("fleet/users.local", KEY, "gpt0");
    await lastLesson(scope, fleet);
    await lifter.request();
    await scope.waitFor(() => fleet.values("fleet/users.clust", KEY, "http_req_cnt"), [1, 1]);
    await banner.set("fleet/users.local", KEY, { gpt0: 1 });
    await scope.waitFor(bans, [1, 1]);

    // On the wire this is the same as the lifter's last report.
    await lifter.set("fleet/users.local", KEY, { gpt0: 0 });
    await scope.waitFor(bans, [0, 0]);
  },
);

test.concurrent.for(["native", "emulate"] as const)(
  "%s: an idle node's part lives as long as the key, no longer",
  async (writeTo, { scope }) => {
    const expireMs = 3_000;
    const fleet = await start(scope, writeTo, expireMs);
    const [idle, busy] = fleet.nodes;
    await lastLesson(scope, fleet);
    let sum = 5;
    // Emulation writes to the local tables only for keys that have a tag.
    await idle.set("fleet/users.local", KEY, {
      gpt0: writeTo === "emulate" ? 1 : 0,
      http_req_cnt: sum,
    });

    const untilMs = performance.now() + 2 * expireMs;
    while (performance.now() < untilMs) {
      await sleep(250);
      await busy.request();
      sum++;
      await scope.waitFor(() => fleet.values("fleet/users.clust", KEY, "http_req_cnt"), [sum, sum]);
    }
    expect(await idle.value("fleet/users.local", KEY, "http_req_cnt")).toBe(5);

    const entries = async () => [
      ...(await fleet.each((node) => node.table("fleet/users.local"))).flat(),
      ...(await fleet.each((node) => node.table("fleet/users.clust"))).flat(),
    ];
    // HAProxy can list an entry for a while after its end.
    const hasEnded = async () => (await entries()).every((entry) => entry.expireMs === 0);
    await scope.waitFor(hasEnded, true, expireMs + 2_000);
  },
);
