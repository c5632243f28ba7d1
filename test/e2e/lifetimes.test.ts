// How long a part or a shared entry counts, and what its lifetime decides.
import { once } from "node:events";
import { connect } from "node:net";
import { expect } from "vitest";
import { createFleet, HOST, startFleet, test, type Haproxy } from "../support/index.js";
import { lastLesson } from "./last-lesson.js";

const KEY = "127.0.0.1";

test.concurrent("an others table has the whole key's tags and lifetime", async ({ scope }) => {
  const tables = (localExpire: string) => `
    table users.local  type ip size 1k expire ${localExpire} store gpt0,http_req_cnt
    table users.others type ip size 1k expire 10m store gpt0,http_req_cnt`;
  const fleet = await startFleet(scope, {
    nodes: [{ tables: tables("10m") }, { tables: tables("3s") }],
  });
  const [lasting, brief] = fleet.nodes;
  const others = () =>
    fleet.each(async (node) => {
      const entry = await node.entry("fleet/users.others", KEY);
      return entry && { ...entry.data, isLasting: entry.expireMs > 500_000 };
    });
  const reading = (count: number) => ({ gpt0: 1, http_req_cnt: count, isLasting: true });

  await lasting.set("fleet/users.local", KEY, { gpt0: 1, http_req_cnt: 5 });
  await scope.waitFor(others, [reading(0), reading(5)]);
  await brief.set("fleet/users.local", KEY, { http_req_cnt: 2 });
  await scope.waitFor(others, [reading(2), reading(5)]);
  await scope.waitFor(others, [reading(0), reading(5)]);
});

test.concurrent("after a partition, the shared entry that ends later wins", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: 2,
    link: {},
    tables: "table bans type string size 1k expire 10m store gpt0",
  });
  const [stayed, away] = fleet.nodes;
  const bans = () =>
    Promise.all(["stayed-last", "away-last"].map((key) => fleet.values("fleet/bans", key, "gpt0")));
  await fleet.inSync();

  away.link.cut();
  await away.set("fleet/bans", "stayed-last", { gpt0: 1 });
  await stayed.set("fleet/bans", "away-last", { gpt0: 1 });
  await scope.waitFor(
    () => stayed.entry("fleet/bans", "away-last"),
    (entry) => entry !== undefined && entry.expireMs < 598_500,
  );
  await stayed.set("fleet/bans", "stayed-last", { gpt0: 2 });
  await away.set("fleet/bans", "away-last", { gpt0: 3 });

  away.link.heal();
  const settled = [
    [2, 2],
    [3, 3],
  ];
  await scope.waitFor(bans, settled);
  await scope.holds(bans, settled, 500);
});

test.concurrent("a relayed table is summed only once it is empty", async ({ scope }) => {
  const table = (name: string) => `table ${name} type ip size 1k expire 8s store http_req_cnt\n`;
  const fleet = await createFleet(scope, {
    nodes: [{}, {}, { tables: table("hits") + table("hits.agg") }],
    tables: table("hits"),
    rules: "http-request track-sc0 src table fleet/hits",
  });
  const [a, b, late] = fleet.nodes;
  const counts = () => fleet.values("fleet/hits", KEY, "http_req_cnt");
  await fleet.stickd.start();
  await Promise.all([a.start(), b.start()]);
  await a.send(3);
  await scope.waitFor(() => b.value("fleet/hits", KEY, "http_req_cnt"), 3);

  await late.start();
  const warning = await scope.waitFor(() =>
    fleet.stickd.logs.find(({ code }) => code === "TABLE_WAS_RELAYED"),
  );
  expect(warning?.detail).toContain("hits.local");
  await scope.waitFor(counts, [3, 3, 3]);
  const emptied = scope.waitFor(counts, [undefined, undefined, undefined]);
  // The zeros that end a key can leave an empty entry on 2.6.
  const sum = async () => (await late.value("fleet/hits.agg", KEY, "http_req_cnt")) ?? 0;
  await scope.holds(sum, 0, emptied);

  await fleet.each((node, index) => node.send(index + 1));
  await scope.waitFor(() => late.value("fleet/hits.agg", KEY, "http_req_cnt"), 6);
  expect(await counts()).toEqual([1, 2, 3]);
});

test.concurrent("open connections count past expire, until their node goes", async ({ scope }) => {
  const table = (name: string, expire: string) =>
    `table ${name} type ip size 1k expire ${expire} store conn_cur`;
  const fleet = await startFleet(scope, {
    nodes: [
      { version: "3.2", tables: `${table("open.clust", "10m")} recv-only`, rules: "" },
      { version: "2.6", tables: table("open.local", "1s") },
      { version: "3.0", tables: table("open.local", "10m") },
    ],
    link: {},
    rules: "tcp-request connection track-sc0 src table fleet/open.local",
  });
  const [reader, brief, lasting] = fleet.nodes;
  const sum = async () => (await reader.value("fleet/open.clust", KEY, "conn_cur")) ?? 0;
  const open = async ({ ports }: Haproxy) => {
    const socket = connect(ports.http, HOST);
    scope.defer(() => socket.destroy());
    await once(socket, "connect");
    return socket;
  };
  await lastLesson(scope, fleet);

  const [socket] = await Promise.all([open(brief), open(brief)]);
  await scope.waitFor(sum, 2);
  await scope.holds(sum, 2, 4_000);

  await open(lasting);
  await scope.waitFor(sum, 3);
  lasting.link.cut();
  await scope.waitFor(sum, 2);
  socket.destroy();
  await scope.waitFor(sum, 1);
  lasting.link.heal();
  await scope.waitFor(sum, 2);
});
