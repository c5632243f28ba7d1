// What takes a node's part out of the sums before its time, and what does not.
import { expect } from "vitest";
import { createFleet, startFleet, test, type Haproxy, type Scope } from "../support/index.js";

const STORE = "type string size 1k expire 10m store gpt0,http_req_cnt";
const PAIR = `
  table users.local ${STORE}
  table users.clust ${STORE}`;

/** Ends are known to a few ms at best, so entries have an order only if they are further apart. */
function aged(scope: Scope, node: Haproxy, table: string, key: string) {
  return scope.waitFor(async () => Number((await node.entry(table, key))?.expireMs) < 599_900);
}

test.concurrent("clear table is undone by a reload; a 0 is a reset", async ({ scope }) => {
  const fleet = await startFleet(scope, { nodes: 2, tables: `${PAIR}\n table bans ${STORE}` });
  const [a, b] = fleet.nodes;
  const tables = ["fleet/users.local", "fleet/users.clust", "fleet/bans"];
  const counts = () => Promise.all(tables.map((table) => a.value(table, "k", "http_req_cnt")));
  await a.set("fleet/users.local", "k", { http_req_cnt: 3 });
  await a.set("fleet/bans", "k", { http_req_cnt: 1 });
  await b.set("fleet/users.local", "k", { http_req_cnt: 4 });
  await fleet.inSync();
  await scope.waitFor(counts, [3, 7, 1]);

  for (const table of tables) await a.command(`clear table ${table}`);
  expect(await counts()).toEqual([undefined, undefined, undefined]);
  await a.reload();
  await scope.waitFor(counts, [3, 7, 1]);
  expect(await b.value("fleet/users.clust", "k", "http_req_cnt")).toBe(7);

  await a.set("fleet/users.local", "k", { http_req_cnt: 0 });
  await scope.waitFor(() => fleet.values("fleet/users.clust", "k", "http_req_cnt"), [4, 4]);
});

test.concurrent("--forget-after drops a node's counts and keeps its tags", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: 2,
    stickd: { args: ["--forget-after", "2s"] },
    tables: PAIR,
  });
  const [stays, goes] = fleet.nodes;
  const merged = (node = stays) =>
    Promise.all(
      ["both", "alone"].map(async (key) => (await node.entry("fleet/users.clust", key))?.data),
    );
  const banned = (...counts: number[]) => counts.map((count) => ({ gpt0: 1, http_req_cnt: count }));
  await stays.set("fleet/users.local", "both", { http_req_cnt: 1 });
  await goes.set("fleet/users.local", "both", { gpt0: 1, http_req_cnt: 10 });
  await goes.set("fleet/users.local", "alone", { gpt0: 1, http_req_cnt: 20 });
  await scope.waitFor(merged, banned(11, 20));

  const beforeMs = performance.now();
  await goes.kill();
  await scope.waitFor(merged, banned(1, 0));
  expect(performance.now() - beforeMs).toBeGreaterThan(1_900);

  await goes.start();
  await scope.waitFor(() => merged(goes), banned(1, 0));
  expect(await goes.table("fleet/users.local")).toEqual([]);
  const forgotten = fleet.stickd.logs.filter(({ code }) => code === "NODE_FORGOTTEN");
  expect(forgotten).toMatchObject([{ peer: goes.name }]);
});

test.concurrent(
  "--max-entries drops a node's lightest part, going by the key's sum",
  async ({ scope }) => {
    const fleet = await startFleet(scope, {
      nodes: 2,
      stickd: { args: ["--max-entries", "3"] },
      tables: PAIR,
    });
    const [full, other] = fleet.nodes;
    const sums = async () =>
      (await other.table("fleet/users.clust")).map(
        ({ key, data }) => `${key}=${data.http_req_cnt}`,
      );
    await fleet.inSync();
    await other.set("fleet/users.local", "b", { http_req_cnt: 10 });
    for (const [index, key] of ["a", "b", "c", "a", "d"].entries()) {
      await full.set("fleet/users.local", key, { http_req_cnt: index + 1 });
      await scope.waitFor(sums, (all) => all.includes(`${key}=${key === "b" ? 12 : index + 1}`));
    }

    await other.set("fleet/users.local", "c", { http_req_cnt: 20 });
    await scope.waitFor(sums, ["a=4", "b=12", "c=20", "d=5"]);
    const warning = await scope.waitFor(() =>
      fleet.stickd.logs.find(({ code }) => code === "TABLE_FULL"),
    );
    expect(warning).toMatchObject({ table: "/users", maxEntries: 3 });
  },
);

test.concurrent("--max-entries drops the shared entry nearest its end", async ({ scope }) => {
  const fleet = await createFleet(scope, {
    nodes: 2,
    stickd: { args: ["--max-entries", "3"] },
    tables: `table bans ${STORE}`,
  });
  const [first, late] = fleet.nodes;
  const keys = async () => (await late.table("fleet/bans")).map(({ key }) => key);
  await fleet.stickd.start();
  await first.start();
  await scope.waitFor(() => first.inSync());
  for (const key of ["a", "b", "c", "a", "d"]) {
    await first.set("fleet/bans", key, { gpt0: 1 });
    await aged(scope, first, "fleet/bans", key);
  }
  await scope.waitFor(() => fleet.stickd.logs.some(({ code }) => code === "TABLE_FULL"));
  await first.kill();

  await late.start();
  await scope.waitFor(keys, ["a", "c", "d"]);
});
