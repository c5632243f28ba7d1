// What stickd gives a lifetime ends with it, as the rules see it. The tables expire far later than
// any wait gives up, so an entry that HAProxy is left to purge fails its test.
import { expect } from "vitest";
import { createFleet, startFleet, test, VERSIONS } from "../support/index.js";
import { ScriptedPeer, table as definition } from "../support/scripted-peer.js";
import { BAN, clientsOf, configOf, flood, metric, pair, read } from "./clients.js";
import { sharedFleet, table, times, visit } from "./clients.js";

const STORE = "store gpt0,http_req_cnt";
const LONG = `expire 1h ${STORE}`;
const BRIEF = `expire 4s ${STORE}`;
const TABLES = table("bans", "100k", LONG) + pair("t", "100k", LONG);
const LONGER_CLUSTER = table("short.local", "1k", BRIEF) + table("short.clust", "1k", LONG);
const BAN_TABLES = ["bans", "t.clust"];
const TTL_MS = 3000;
/** Lifetimes travel in whole milliseconds, and HAProxy's clock moves once per turn of its loop. */
const SLACK_MS = 100;

const ban = (name: string, key: string, ttlMs = 3_600_000) =>
  `set table ${name} key ${key} data.gpt0 ${BAN} ttl ${ttlMs}ms`;

const shared = sharedFleet((scope) =>
  startFleet(scope, {
    nodes: VERSIONS,
    ...configOf(
      TABLES +
        LONGER_CLUSTER +
        table("mass", "100k", BRIEF) +
        pair("many", "100k", BRIEF) +
        table("forever", "1k", STORE),
    ),
  }),
);

test.concurrent(
  "what ends while stickd is down, or once it is back, ends on the nodes",
  async ({ scope }) => {
    const fleet = await startFleet(scope, {
      nodes: VERSIONS,
      ...configOf(TABLES + LONGER_CLUSTER),
    });
    const clients = clientsOf(scope, fleet);
    const laterMs = 11_000;
    await clients.settled();
    const startMs = performance.now();
    for (const name of BAN_TABLES) {
      for (const key of ["meanwhile", "later", "lasting"]) await clients.order(ban(name, key));
      await clients.reach(name, ["meanwhile", "later", "lasting"], "gpt0", BAN);
    }
    await fleet.each((node) => visit(node, "short.local", ["sum"]));
    await clients.reach("short.clust", ["sum"], "http_req_cnt", VERSIONS.length);
    await Promise.all(
      BAN_TABLES.flatMap((name) => [
        clients.order(ban(name, "later", laterMs)),
        clients.order(ban(name, "meanwhile", TTL_MS)),
      ]),
    );
    await clients.settled();
    await fleet.stickd.kill();

    // The local entries outlast the shorter bans, so they tell when all of those are due.
    await clients.reach("short.local", ["sum"], "in_table", 0);
    await fleet.stickd.start();
    await clients.reach("short.clust", ["sum"], "http_req_cnt", 0);
    for (const name of BAN_TABLES) await clients.reach(name, ["meanwhile"], "gpt0", 0);
    await Promise.all(
      BAN_TABLES.map(async (name) => {
        await clients.reach(name, ["later"], "gpt0", 0);
        expect(performance.now() - startMs).toBeGreaterThan(laterMs - SLACK_MS);
        await clients.stay(name, ["lasting"], "gpt0", BAN);
      }),
    );
  },
);

test.concurrent(
  "an entry, a part and a sum restored late in life end on time",
  async ({ scope }) => {
    const fleet = await createFleet(scope, { nodes: VERSIONS, ...configOf(TABLES) });
    const clients = clientsOf(scope, fleet);
    const tables = ["/bans", "/t.local"].map((name) =>
      definition(name, "string", 33, "gpt0 http_req_cnt"),
    );
    await fleet.stickd.start();
    // These stand for the nodes' earlier processes, whose entries are nearly an hour old.
    await fleet.each(async ({ name }) => {
      const earlier = await ScriptedPeer.connect(scope, fleet.stickd.ports.peer, { name, tables });
      for (const each of tables) {
        await earlier.send(each.name, 1, (entry) => {
          Object.assign(entry, { keyBytes: Buffer.from("old"), keyLength: 3, ttlMs: 9000 });
          entry.values.set([BAN, 5]);
        });
      }
      await earlier.allAcked();
      earlier.close();
    });

    await fleet.each((node) => node.start());
    const counts = { bans: 5, "t.local": 5, "t.clust": 5 * VERSIONS.length };
    for (const [name, count] of Object.entries(counts)) {
      await clients.reach(name, ["old"], "http_req_cnt", count);
    }
    for (const name of Object.keys(counts)) {
      await clients.reach(name, ["old"], "http_req_cnt", 0);
      await clients.reach(name, ["old"], "gpt0", 0);
    }
  },
);

test.concurrent(
  "a ban with a ttl ends, on a key that is new, banned or just cleared",
  async ({ scope }) => {
    const { clients } = await shared(scope);
    const keys = ["new", "banned", "cleared"];
    await Promise.all(
      BAN_TABLES.map(async (name) => {
        for (const key of ["banned", "cleared"]) await clients.order(ban(name, key));
        await clients.reach(name, ["banned", "cleared"], "gpt0", BAN);
        await clients.order(`clear table ${name} key cleared`);

        const startMs = performance.now();
        await Promise.all([
          ...keys.map((key) => clients.order(ban(name, key, TTL_MS))),
          clients.reach(name, keys, "gpt0", BAN),
        ]);
        await scope.waitFor(async () =>
          (await clients.readAll(name, keys, "gpt0")).flat().includes(0),
        );
        expect(performance.now() - startMs).toBeGreaterThan(TTL_MS - SLACK_MS);
        await clients.stay(name, keys, "gpt0", 0);
      }),
    );
  },
);

test.concurrent(
  "a ban with a ttl in a pair ends while its client keeps sending",
  async ({ scope }) => {
    const { fleet, clients } = await shared(scope);
    let served = 0;
    const meets = async () => {
      for (const node of fleet.nodes) served += await visit(node, "t.local", ["busy"]);
      return (await clients.readAll("t.clust", ["busy"], "gpt0")).flat();
    };
    await meets();
    await Promise.all([
      clients.order(ban("t.clust", "busy", TTL_MS)),
      scope.waitFor(meets, fleet.all(BAN)),
    ]);
    await scope.waitFor(meets, fleet.all(0));
    await scope.holds(meets, fleet.all(0), 300);
    await clients.reach("t.clust", ["busy"], "http_req_cnt", served);
  },
);

test.concurrent(
  "a sum ends with its key, in a cluster table that expires later",
  async ({ scope }) => {
    const { fleet, clients } = await shared(scope);
    await fleet.each((node) => visit(node, "short.local", times(3, "k"), `&gpt0=${BAN}`));
    await clients.reach("short.clust", ["k"], "http_req_cnt", 3 * VERSIONS.length);
    await clients.reach("short.clust", ["k"], "http_req_cnt", 0);
    await clients.reach("short.clust", ["k"], "gpt0", 0);
  },
);

test.concurrent("a renewal that crosses the ending wins", async ({ scope }) => {
  const fleet = await startFleet(scope, { nodes: VERSIONS, link: {}, ...configOf(TABLES) });
  const clients = clientsOf(scope, fleet);
  const keys = clients.ownKeys("renewed");
  await clients.settled();
  await Promise.all([
    ...keys.map((key) => clients.order(ban("bans", key, TTL_MS))),
    clients.reach("bans", keys, "gpt0", BAN),
  ]);

  await fleet.each((node, index) => {
    node.link.stall("up");
    return visit(node, "bans", [keys[index]], `&gpt0=${BAN}`);
  });
  const onNeighbours = () =>
    fleet.each((node, index) => read(node, "bans", [keys.at(index - 1)!], "gpt0"));
  await scope.waitFor(onNeighbours, fleet.all([0]));
  await fleet.each((node) => node.link.heal());
  await clients.stay("bans", keys, "gpt0", BAN);
});

test.concurrent("a mass expiry causes no writes, and brings no entry back", async ({ scope }) => {
  const { fleet, clients } = await shared(scope);
  const expire = async (written: string, copy: string) => {
    const labels = { table: `/${copy}` };
    const sent = () => metric(fleet.stickd, "peer_updates_sent_total", labels);
    const keys = (await fleet.each((node) => flood(node, written, 500))).flat();
    await clients.settled(copy);
    const before = await sent();
    expect(before).toBeGreaterThanOrEqual(keys.length);

    await scope.waitFor(() => metric(fleet.stickd, "table_entries", labels), 0);
    const some = keys.filter((_, index) => index % 20 === 19);
    await clients.stay(copy, some, "in_table", 0);
    expect(await sent()).toBe(before);
  };
  await Promise.all([expire("mass", "mass"), expire("many.local", "many.clust")]);
});

test.concurrent.for(["bans", "t.clust", "t.local"])(
  "clearing a key that was never in %s makes no entry",
  async (name, { scope }) => {
    const { clients } = await shared(scope);
    const key = `innocent-${name}`;
    await clients.order(`clear table ${name} key ${key}`);
    await clients.settled(name);
    await clients.stay(name, [key], "in_table", 0);
  },
);

test.concurrent("entries of a table without expire show no time", async ({ scope }) => {
  const { fleet, clients } = await shared(scope);
  await visit(fleet.nodes.at(-1)!, "forever", ["relayed"], `&gpt0=${BAN}`);
  await clients.order(`set table forever key set data.gpt0 ${BAN}`);
  await clients.reach("forever", ["relayed", "set"], "gpt0", BAN);
  const shown = await fleet.each(async (node) =>
    (await node.table("fleet/forever")).map(({ expireMs }) => expireMs),
  );
  expect(shown).toEqual(fleet.all([0, 0]));
});
