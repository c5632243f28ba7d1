// Every report carries a node's tags, and only some reports change them.
import { expect } from "vitest";
import { startFleet, test, VERSIONS, type Fleet } from "../support/index.js";
import { lastLesson } from "./last-lesson.js";

const KEY = "127.0.0.1";
const STORE = "type ip expire 10m store gpt0,http_req_cnt";

const users = (localSize = "1k", writeTo = "") => ({
  tables: `
    table users.local size ${localSize} ${STORE}
    table users.clust size 1k ${STORE} ${writeTo}`,
  rules: "http-request track-sc0 src table fleet/users.local",
});

const WRITTEN_TO = {
  ...users("1k", "write-to fleet/users.local"),
  nodes: ["3.0", "3.2"],
  link: {},
} as const;

const merged = (fleet: Fleet) => () =>
  fleet.each(async (node) => (await node.entry("fleet/users.clust", KEY))?.data);

// A tag goes out before the count of the same report, so a count shows that the tag is settled.
const everywhere = (fleet: Fleet, gpt0: number, count: number) =>
  fleet.nodes.map(() => ({ gpt0, http_req_cnt: count }));

test.concurrent("an empty tag of a new key, or a repeated one, is no change", async ({ scope }) => {
  const fleet = await startFleet(scope, { ...users(), nodes: VERSIONS });
  const [a, b, c] = fleet.nodes;
  await a.set("fleet/users.local", KEY, { gpt0: 1 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 0));
  await c.request();
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 1));

  await b.set("fleet/users.local", KEY, { gpt0: 2 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 2, 1));
  // Once every node has acknowledged the 2, nothing else excuses the old value.
  await fleet.inSync();
  await a.request();
  await scope.waitFor(() => fleet.values("fleet/users.clust", KEY, "http_req_cnt"), fleet.all(2));
  expect(await merged(fleet)()).toEqual(everywhere(fleet, 2, 2));

  await a.set("fleet/users.local", KEY, { gpt0: 0 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 0, 2));
});

test.concurrent("a ban outlives the eviction of the entry that set it", async ({ scope }) => {
  const fleet = await startFleet(scope, { ...users("1"), nodes: 2 });
  const [a] = fleet.nodes;
  await fleet.inSync();
  await a.set("fleet/users.local", KEY, { gpt0: 1, http_req_cnt: 5 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 5));

  await a.request({ from: "127.0.0.2" });
  expect(await a.entry("fleet/users.local", KEY)).toBeUndefined();
  // No eviction is reported, so the part still counts.
  await scope.waitFor(() => fleet.values("fleet/users.clust", "127.0.0.2", "http_req_cnt"), [1, 1]);
  expect(await merged(fleet)()).toEqual(everywhere(fleet, 1, 5));

  await a.request();
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 1));
});

test.concurrent("a node that is behind does not bring an old tag back", async ({ scope }) => {
  const fleet = await startFleet(scope, WRITTEN_TO);
  const [a, behind] = fleet.nodes;
  await lastLesson(scope, fleet);
  await a.set("fleet/users.local", KEY, { gpt0: 1 });
  await scope.waitFor(() => behind.value("fleet/users.local", KEY, "gpt0"), 1);

  behind.link.stall("down");
  await a.set("fleet/users.local", KEY, { gpt0: 2 });
  await scope.waitFor(() => a.value("fleet/users.clust", KEY, "gpt0"), 2);
  await behind.request();
  await scope.waitFor(() => a.value("fleet/users.clust", KEY, "http_req_cnt"), 1);

  behind.link.heal();
  await scope.waitFor(merged(fleet), everywhere(fleet, 2, 1));
});

test.concurrent("a new sum does not erase a ban that is still on its way", async ({ scope }) => {
  const fleet = await startFleet(scope, WRITTEN_TO);
  const [banner, busy] = fleet.nodes;
  await fleet.inSync();
  await busy.set("fleet/users.local", KEY, { gpt0: 1 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 0));

  banner.link.stall("up");
  await banner.set("fleet/users.local", KEY, { gpt0: 9 });
  await busy.request();
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 1));
  expect(await banner.value("fleet/users.local", KEY, "gpt0")).toBe(9);

  banner.link.heal();
  await scope.waitFor(merged(fleet), everywhere(fleet, 9, 1));
});

test.concurrent("a tag that was never set is not sent as empty", async ({ scope }) => {
  const store = "type ip size 1k expire 10m store gpt(2)";
  const fleet = await startFleet(scope, {
    ...WRITTEN_TO,
    tables: `
      table users.local ${store}
      table users.clust ${store} write-to fleet/users.local`,
    rules: `${WRITTEN_TO.rules}
      http-request sc-set-gpt(0,0) 4 if { path /first }
      http-request sc-set-gpt(1,0) 9 if { path /second }`,
  });
  const [a, b] = fleet.nodes;
  const both = { gpt0: 4, gpt1: 9 };
  await fleet.inSync();

  a.link.stall("up");
  await a.request({ path: "/second" });
  await b.request({ path: "/first" });
  await scope.waitFor(async () => (await a.entry("fleet/users.local", KEY))?.data, both);

  a.link.heal();
  await scope.waitFor(merged(fleet), [both, both]);
});

test.concurrent("a restarted node gets the tags, and does not lift its own", async ({ scope }) => {
  const fleet = await startFleet(scope, { ...users(), nodes: 2, link: {} });
  const [a] = fleet.nodes;
  await a.set("fleet/users.local", KEY, { gpt0: 1, http_req_cnt: 1 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 1));

  // With a higher count, the empty tag does not pass for an eviction.
  a.link.stall("up");
  await a.restart();
  await a.send(2);
  a.link.heal();
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 3));
  await scope.waitFor(() => a.value("fleet/users.local", KEY, "gpt0"), 1);
});

test.concurrent("a short cluster expire is warned of, and loses no tag", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    ...users(),
    // Older versions do not cut a lifetime to the table's expire.
    nodes: ["3.2"],
    tables: `
      table users.local size 1k ${STORE}
      table users.clust size 1k ${STORE.replace("10m", "2s")}`,
  });
  const [node] = fleet.nodes;
  const warnings = () => fleet.stickd.logs.filter(({ code }) => code === "CLUSTER_EXPIRE_SHORT");
  await node.set("fleet/users.local", KEY, { gpt0: 1 });
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 0));
  await scope.waitFor(merged(fleet), [undefined]);

  await node.request();
  await scope.waitFor(merged(fleet), everywhere(fleet, 1, 1));
  expect(warnings()).toMatchObject([{ peer: "lb1", table: "/users.clust" }]);
});
