// set, clear and forget reach every node, whatever it and stickd are going through.
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { startFleet, test, trio, type Fleet, type Scope, type Version } from "../support/index.js";

const STORE = "type string size 1k expire 10m store gpt0,http_req_cnt";
const TABLES = `table users.local ${STORE}\n table users.clust ${STORE}\n table bans ${STORE}`;
const ALL = ["lb1", "lb2", "lb3"];

async function start(scope: Scope, nodes: Version[], tables = TABLES) {
  const fleet = await startFleet(scope, { nodes, link: {}, tables });
  const operator = operatorOf(fleet.stickd);
  const synced = (count = 3) =>
    scope.waitFor(async () =>
      (await operator.say("show info")).includes(`Peers_in_sync: ${count}`),
    );
  await fleet.inSync();
  await synced();
  return { fleet, synced, ...operator };
}

/** Each node's entries that hold anything, as `key:gpt0/count`. */
function contents(fleet: Fleet, table: string) {
  return fleet.each(async (node) =>
    (await node.table(`fleet/${table}`))
      .filter(({ data }) => data.gpt0 || data.http_req_cnt)
      .map(({ key, data }) => `${key}:${data.gpt0}/${data.http_req_cnt}`)
      .sort()
      .join(" "),
  );
}

const everywhere = (text: string) => ALL.map(() => text);

test.concurrent.for([
  ["bans", "3.0"],
  ["users.clust", "2.6"],
] as const)("set on %s reaches a node that is cut off", async ([table, oldest], { scope }) => {
  const { fleet, json, synced } = await start(scope, trio(oldest));
  const [, , cut] = fleet.nodes;
  const first = await json(`set table ${table} key a data.gpt0 1 data.http_req_cnt 4 --ttl 5m`);
  expect(first).toEqual({ stored: true, applied: ALL, pending: [], expireMs: 300_000 });
  expect(await contents(fleet, table)).toEqual(everywhere("a:1/4"));

  cut.link.cut();
  await synced(2);
  for (const change of ["a data.gpt0 0", "b data.gpt0 2"]) {
    const outcome = await json(`set table ${table} key ${change}`);
    expect(outcome).toMatchObject({ applied: ["lb1", "lb2"], pending: ["lb3"] });
  }
  await fleet.stickd.kill();
  await fleet.stickd.start();
  cut.link.heal();
  await synced();
  await scope.waitFor(() => contents(fleet, table), everywhere("a:0/4 b:2/0"));

  await Promise.all([fleet.nodes[1].reload(), json(`set table ${table} key b data.gpt0 3`)]);
  await scope.waitFor(() => contents(fleet, table), everywhere("a:0/4 b:3/0"));
  await scope.holds(() => contents(fleet, table), everywhere("a:0/4 b:3/0"), 500);
});

test.concurrent.for([
  { what: "a key", nodes: trio("3.2"), words: " key a", left: ["b:1/1", "b:1/3", "b:1/1"] },
  { what: "a table", nodes: trio("3.0"), words: "", left: ["", "", ""] },
])(
  "clear of $what outlasts a cut, a reload and a crash",
  async ({ nodes, words, left }, { scope }) => {
    const { fleet, json, synced } = await start(scope, nodes);
    const [, reloading, cut] = fleet.nodes;
    const state = () =>
      Promise.all(["users.local", "users.clust", "bans"].map((table) => contents(fleet, table)));
    for (const key of ["a", "b"]) {
      await fleet.each((node) => node.set("fleet/users.local", key, { gpt0: 1, http_req_cnt: 1 }));
      await cut.set("fleet/bans", key, { gpt0: 1, http_req_cnt: 1 });
    }
    await scope.waitFor(state, ["a:1/1 b:1/1", "a:1/3 b:1/3", "a:1/1 b:1/1"].map(everywhere));

    cut.link.cut();
    await synced(2);
    // What it counts while it is away is cleared too, and so is a key that stickd never saw.
    await cut.set("fleet/users.local", words ? "a" : "unseen", { http_req_cnt: 9 });
    const [, ...outcomes] = await Promise.all([
      reloading.reload(),
      json(`clear table users.clust${words}`),
      json(`clear table bans${words}`),
    ]);
    for (const { stored, applied, pending } of outcomes) {
      expect([stored, applied[0], pending.at(-1)]).toEqual([true, "lb1", "lb3"]);
    }
    await fleet.stickd.kill();
    await fleet.inSync();
    await cut.reload();
    await fleet.stickd.start();
    cut.link.heal();
    await synced();
    await scope.waitFor(state, left.map(everywhere));

    await fleet.inSync();
    expect(await json("clear table users.local key a")).toMatchObject({
      stored: true,
      applied: ALL,
      pending: [],
    });
    await cut.set("fleet/users.local", "a", { http_req_cnt: 2 });
    const counted = everywhere(`a:0/2 ${left[1]}`.trim());
    await scope.waitFor(() => contents(fleet, "users.clust"), counted);
    await fleet.each((node) => node.reload());
    await synced();
    await scope.holds(() => contents(fleet, "users.clust"), counted, 500);
  },
);

test.concurrent(
  "a node that is connected but silent is pending, and shown as behind",
  async ({ scope }) => {
    const { fleet, json, say } = await start(scope, trio("3.2"));
    const [, silent] = fleet.nodes;
    silent.link.stall("down");
    const setting = say("set table bans key a data.gpt0 1");
    await scope.waitFor(async () =>
      /id=lb2.*\n.*table=\/bans .* unacknowledged=[1-9]/.test(await say("show peers")),
    );
    expect(await setting).toBe("stored=true applied=lb1,lb3 pending=lb2 exp=600000\n\n");
    silent.link.heal();
    await scope.waitFor(() => contents(fleet, "bans"), everywhere("a:1/0"));
    await scope.waitFor(async () => !/unacknowledged=[1-9]/.test(await say("show peers")));
    expect((await json("show table bans key a")).entries).toMatchObject([
      { setBy: "(an operator)" },
    ]);
  },
);

test.concurrent("a relayed table is summed once it is cleared", async ({ scope }) => {
  const { fleet, json, say, synced } = await start(scope, trio("3.4"), `table hits ${STORE}`);
  const [a, b, cut] = fleet.nodes;
  await a.set("fleet/hits", "k", { http_req_cnt: 5 });
  await scope.waitFor(() => contents(fleet, "hits"), everywhere("k:0/5"));
  await fleet.each((node) =>
    node.reload({ tables: `table hits ${STORE}\n table hits.agg ${STORE}` }),
  );
  await scope.waitFor(
    async () => (await say("show peers")).split("mismatch=TABLE_WAS_RELAYED").length,
    4,
  );
  await fleet.inSync();
  await synced();

  cut.link.cut();
  await synced(2);
  await json("clear table hits.agg key other");
  expect(await json("clear table hits")).toMatchObject({
    applied: ["lb1", "lb2"],
    pending: ["lb3"],
  });
  await fleet.stickd.restart();
  cut.link.heal();
  await scope.waitFor(async () => /\/hits,.*role: local/.test(await say("show table")));
  await synced();
  await scope.waitFor(() => contents(fleet, "hits"), everywhere(""));
  await a.set("fleet/hits", "k", { http_req_cnt: 1 });
  await b.set("fleet/hits", "k", { http_req_cnt: 2 });
  await scope.waitFor(() => contents(fleet, "hits.agg"), everywhere("k:0/3"));
  expect(await contents(fleet, "hits")).toEqual(["k:0/1", "k:0/2", ""]);
});

test.concurrent(
  "forget takes an absent node out of the sums and the list, for good",
  async ({ scope }) => {
    const { fleet, json, run, synced } = await start(scope, trio("2.6"));
    const [stays, , goes] = fleet.nodes;
    const total = async () => (await stays.entry("fleet/users.clust", "k"))?.data;
    const statuses = async () =>
      (await json("show peers")).peers.map(({ status }: { status: string }) => status);
    await stays.set("fleet/users.local", "k", { http_req_cnt: 1 });
    await goes.set("fleet/users.local", "k", { gpt0: 1, http_req_cnt: 10 });
    await scope.waitFor(total, { gpt0: 1, http_req_cnt: 11 });
    expect((await json("show table users.local key k")).entries).toMatchObject([
      {
        data: { gpt0: 1, http_req_cnt: 11 },
        parts: [
          { peer: "lb1", data: { http_req_cnt: 1 } },
          { peer: "lb3", data: { http_req_cnt: 10 } },
        ],
        tags: [{ field: "gpt0", value: 1, setBy: "lb3" }],
      },
    ]);
    expect(await run("forget", "peer", "lb3")).toMatchObject({
      exit: 1,
      stderr: expect.stringContaining("is connected"),
    });

    await goes.kill();
    await synced(2);
    expect(await statuses()).toEqual(["ESTA", "ESTA", "NONE"]);
    expect(await json("forget peer lb3")).toEqual({ stored: true });
    expect(await statuses()).toEqual(["ESTA", "ESTA"]);
    await scope.waitFor(total, { gpt0: 1, http_req_cnt: 1 });

    await fleet.stickd.kill();
    await fleet.stickd.start();
    expect(await statuses()).toHaveLength(2);
    expect((await json("show table users.clust")).entries).toMatchObject([
      { data: { gpt0: 1, http_req_cnt: 1 } },
    ]);
  },
);
