// A flood fills the nodes' tables, which evict without a word.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import {
  createFleet,
  HOST,
  startFleet,
  test,
  VERSIONS,
  type Fleet,
  type Scope,
} from "../support/index.js";
import { BAN, clientsOf, configOf, flood, keysOf, pair, read } from "./clients.js";
import { sharedFleet, table, times, visit } from "./clients.js";

const COUNTED = "expire 1h store gpt0,http_req_cnt";
const TAG_ONLY = "expire 1h store gpt0";

/** 2.6 has no `write-to`, so its cluster tables go without. */
const nodesWith = (tables: (writeTo: (stem: string) => string) => string) =>
  VERSIONS.map((version) => ({
    version,
    ...configOf(tables((stem) => (version === "2.6" ? "" : `write-to fleet/${stem}.local`))),
  }));

/** From 3.0 on, a small table that is full can evict its newest entries. This tells no peer. */
async function makeRoom(fleet: Fleet, name: string) {
  for (const node of fleet.nodes.filter(({ source }) => source.branch !== "2.6")) {
    await node.command(`clear table fleet/${name} data.gpt0 eq 0`);
  }
}

const smallCluster = (stem: string, more = "") =>
  table(`${stem}.local`, "100k", COUNTED) + table(`${stem}.clust`, 100, `${COUNTED} ${more}`);

/** stickd is not told the tables' sizes. */
const blind = sharedFleet(async (scope) => {
  const file = join(await scope.tempDir(), "stickd.yaml");
  const tables = ["copied.local", "narrow-copied.local"].map((name) => ({
    name,
    "write-to": "emulate",
  }));
  await writeFile(file, JSON.stringify({ tables }));
  return startFleet(scope, {
    stickd: { args: ["--config", file] },
    nodes: nodesWith(
      (writeTo) =>
        table("bans", 100, COUNTED) +
        pair("plain", 100, COUNTED) +
        pair("copied", 100, COUNTED) +
        pair("undeclared", 100, COUNTED, writeTo("undeclared")) +
        smallCluster("narrow") +
        smallCluster("narrow-copied") +
        smallCluster("narrow-undeclared", writeTo("narrow-undeclared")),
    ),
  });
});

async function startWithHaproxyCfg(scope: Scope) {
  const fleet = await createFleet(scope, {
    nodes: nodesWith(
      (writeTo) =>
        table("bans", 100, COUNTED) +
        table("bare", 100, TAG_ONLY) +
        pair("plain", 100, COUNTED) +
        pair("tags", 100, TAG_ONLY) +
        pair("native", 100, COUNTED, writeTo("native")) +
        pair("native-counted", 100, COUNTED, writeTo("native-counted")) +
        table("narrow.local", "100k", COUNTED) +
        table("narrow.clust", 100, `${COUNTED} ${writeTo("narrow")}`),
    ),
  });
  const { stickd, nodes } = fleet;
  await fleet.each((node) => node.start());
  const last = nodes.at(-1)!;
  const others = nodes.slice(0, -1).map(({ name, ports }) => `${name}=${HOST}:${ports.peer}`);
  await stickd.start([
    "--haproxy-cfg",
    last.configFile,
    ...others.flatMap((peer) => ["--peer", peer]),
  ]);
  await fleet.connected();
  return fleet;
}

/** stickd reads the sizes, and `write-to`, from haproxy.cfg. */
const told = sharedFleet(startWithHaproxyCfg);

test.concurrent(
  "a full table keeps its newest clients through a reload and a restart",
  async ({ scope }) => {
    const fleet = await startFleet(scope, {
      nodes: VERSIONS,
      ...configOf(table("sticky", "10k", "store gpt0")),
    });
    const clients = clientsOf(scope, fleet);
    const newest = keysOf("new", 300);
    const left = async () =>
      (await clients.readAll("sticky", newest, "in_table")).map(
        (found) => found.filter(Boolean).length,
      );
    await clients.settled();
    await fleet.each((node) => flood(node, "sticky", 10_000));
    await clients.settled();
    await visit(fleet.nodes[0], "sticky", newest);
    await clients.settled();
    const before = await left();
    // A full table of 3.0 evicts some of its newest entries, whoever writes them.
    const isOrderly = fleet.nodes.map(({ source }) => source.branch !== "3.0");
    const hasAll = (counts: number[]) =>
      counts.every((count, index) => (isOrderly[index] ? count === 300 : count > 30));
    const hasAsMany = (counts: number[]) => counts.every((count, index) => count >= before[index]);
    expect(before).toSatisfy(hasAll);

    for (const event of ["reload", "restart"] as const) {
      await fleet.each((node) => node[event]());
      await fleet.connected();
      await clients.settled();
      await scope.holds(left, event === "reload" ? hasAsMany : hasAll, 300);
    }
  },
);

test.concurrent("a restart of stickd alone leaves full tables as they are", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    ...configOf(
      table("elders", 100, COUNTED) +
        table("timed", 100, COUNTED) +
        table("sticky", 100, "store gpt0") +
        table("t.local", 100, COUNTED) +
        table("t.clust", 100, COUNTED),
    ),
  });
  const clients = clientsOf(scope, fleet);
  const keys = keysOf("k", 480);
  const held = async () => {
    const lists = ["timed", "sticky", "t.local", "t.clust"].map(async (name) => {
      const found = await clients.readAll(name, keys, "in_table");
      return [name, found.map((each) => keys.filter((_, index) => each[index]).join(" "))];
    });
    return Object.fromEntries(await Promise.all(lists));
  };
  // An entry that is older than any delay is what shows that a node has kept its tables.
  await fleet.each((node) => visit(node, "elders", [node.name]));
  await clients.settled();
  for (const name of ["timed", "sticky"]) await visit(fleet.nodes[0], name, keys);
  // Each key once: a full table of 2.6 or 3.0 can drop an update, which a restart would make up for.
  await fleet.each((node, index) =>
    visit(node, "t.local", keys.slice(120 * index, 120 * (index + 1))),
  );
  await clients.settled();
  const before = await held();
  expect(Object.values(before).flat()).not.toContain("");

  await fleet.stickd.restart();
  await fleet.connected();
  await clients.settled();
  expect(await held()).toEqual(before);
});

// With one request before the eviction and one after it, no count goes down.
test.concurrent.for([
  { name: "bans", by: "a lower count", fleet: blind, requests: 5 },
  { name: "plain.local", by: "a lower count", fleet: blind, requests: 5 },
  { name: "copied.local", by: "a lower count", fleet: blind, requests: 5 },
  { name: "undeclared.local", by: "a lower count", fleet: blind, requests: 5 },
  { name: "native-counted.local", by: "a lower count", fleet: told, requests: 5 },
  { name: "bans", by: "its size", fleet: told, requests: 1 },
  { name: "bare", by: "its size", fleet: told, requests: 1 },
  { name: "plain.local", by: "its size", fleet: told, requests: 1 },
  { name: "tags.local", by: "its size", fleet: told, requests: 1 },
  { name: "native.local", by: "its size", fleet: told, requests: 1 },
])("an eviction from $name, shown by $by, lifts no ban; a lift does", async (each, { scope }) => {
  const { fleet, clients } = await each.fleet(scope);
  const { name } = each;
  const copy = name.replace(".local", ".clust");
  const onOwnKeys = (keys: string[], requests: number, more = "") =>
    fleet.each((node, index) => visit(node, name, times(requests, keys[index]), more));
  const banAndLift = async (keys: string[]) => {
    await onOwnKeys(keys, 3, `&gpt0=${BAN}`);
    await clients.reach(copy, keys, "gpt0", BAN);
    await clients.settled(copy);
    await onOwnKeys(keys, 1, "&gpt0=0");
    await clients.stay(copy, keys, "gpt0", 0);
  };
  await banAndLift(clients.ownKeys("early"));

  const banned = clients.ownKeys("banned");
  await onOwnKeys(banned, each.requests, `&gpt0=${BAN}`);
  await clients.reach(copy, banned, "gpt0", BAN);
  await fleet.each((node, index) => clients.evict(node, name, [banned[index]], 500));
  await clients.settled(copy);
  await makeRoom(fleet, name);
  await onOwnKeys(banned, 1);
  await clients.settled(copy);
  await clients.stay(copy, banned, "gpt0", BAN);
  for (const key of banned) {
    expect(await clients.order(`show table ${copy} key ${key}`)).toContain(`gpt0=${BAN}`);
  }

  // Without a counter, nothing tells a lift in a full table from an eviction.
  if (!["bare", "tags.local"].includes(name)) await banAndLift(clients.ownKeys("late"));
  for (const key of banned) await clients.order(`clear table ${copy} key ${key}`);
  await clients.stay(copy, banned, "gpt0", 0);
});

test.concurrent.for([
  { stem: "narrow", writeTo: "no", fleet: blind },
  { stem: "narrow-copied", writeTo: "emulated", fleet: blind },
  { stem: "narrow-undeclared", writeTo: "undeclared", fleet: blind },
  { stem: "narrow", writeTo: "native", fleet: told },
])(
  "a ban returns to a cluster table that evicted it, with $writeTo write-to",
  async (each, { scope }) => {
    const { fleet, clients } = await each.fleet(scope);
    const [local, cluster] = [`${each.stem}.local`, `${each.stem}.clust`];
    const [node] = fleet.nodes;
    await visit(node, local, ["banned"], `&gpt0=${BAN}`);
    await clients.reach(cluster, ["banned"], "gpt0", BAN);
    await flood(node, local, 2000);
    await clients.reach(cluster, ["banned"], "in_table", 0);
    await clients.settled(cluster);

    const comesAgain = () =>
      fleet.each(async (each) => {
        await visit(each, local, ["banned"]);
        return read(each, cluster, ["banned"], "gpt0");
      });
    await scope.waitFor(comesAgain, fleet.all([BAN]));
  },
);
