import { expect } from "vitest";
import { example } from "../support/docs.js";
import { createFleet, startFleet, test, trio } from "../support/index.js";
import { HOST } from "../support/ports.js";

test.concurrent("the status table lets a rule fall back to a stricter limit", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: trio("3.2"),
    link: {},
    ...example("docs/scaling.md", "Falling back when the sums are stale"),
  });
  const [first, , last] = fleet.nodes;
  const inSync = async () =>
    (await fleet.values("fleet/stickd.status", "nodes", "gpt0")).map((count) => count ?? 0);
  await scope.waitFor(inSync, [3, 3, 3]);
  expect(await first.send(40, { from: "127.0.0.2" })).toEqual({ 200: 40 });

  last.link.cut();
  await scope.waitFor(inSync, [2, 2, 0]);
  expect(await first.send(40, { from: "127.0.0.3" })).toEqual({ 200: 30, 429: 10 });
  last.link.heal();
  await scope.waitFor(inSync, [3, 3, 3]);
  expect(await first.send(1, { from: "127.0.0.3" })).toEqual({ 200: 1 });

  await fleet.stickd.kill();
  await scope.waitFor(inSync, [0, 0, 0]);
  expect(await last.send(40, { from: "127.0.0.4" })).toEqual({ 200: 30, 429: 10 });
});

test.concurrent(
  "a status table that would never expire is named and left empty",
  async ({ scope }) => {
    const fleet = await startFleet(scope, {
      nodes: 1,
      tables: "table stickd.status type string size 16 store gpt0",
    });
    await scope.waitFor(() =>
      fleet.stickd.logs.some(({ code }) => code === "STATUS_TABLE_UNUSABLE"),
    );
    expect(await fleet.nodes[0].table("fleet/stickd.status")).toEqual([]);
  },
);

test.concurrent("a status table with a long expire is named, and still fed", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: [
      { tables: "table stickd.status type string size 16 expire 5m store gpt0" },
      { tables: "table stickd.status type string size 16 expire 10s store gpt0" },
    ],
  });
  await scope.waitFor(() => fleet.values("fleet/stickd.status", "nodes", "gpt0"), [2, 2]);
  const warnings = () => fleet.stickd.logs.filter(({ code }) => code === "STATUS_EXPIRE_LONG");
  await scope.waitFor(() => warnings().map(({ peer }) => peer), ["lb1"]);
});

test.concurrent(
  "each shard's sidecar holds its share, and sums and restores are right",
  async ({ scope }) => {
    const KEYS = 40;
    const fleet = await createFleet(scope, {
      nodes: ["3.0", "3.4"],
      stickd: [{ name: "stickd1" }, { name: "stickd2" }],
      tables: ["hits.local", "hits.clust", "bans"]
        .map((name) => `table ${name} type integer size 1k expire 10m store gpt0,http_req_cnt`)
        .join("\n"),
      rules: "http-request track-sc0 urlp(key) table fleet/hits.local",
    });
    for (const node of fleet.nodes) {
      node.config.localPeer = `shards 2\n bind ${HOST}:${node.ports.peer}\n server ${node.name}`;
      node.config.peers = fleet.sidecars
        .map(({ name, ports }, index) => `server ${name} ${HOST}:${ports.peer} shard ${index + 1}`)
        .join("\n");
    }
    await fleet.start();
    await fleet.inSync();
    const [first, second] = fleet.nodes;
    for (let key = 1; key <= KEYS; key++) {
      await first.send(1, { path: `/?key=${key}` });
      await second.send(2, { path: `/?key=${key}` });
      await first.set("fleet/bans", String(key), { gpt0: 7 });
    }
    const all = (table: string, field: string) =>
      fleet.each(async (node) =>
        (await node.table(`fleet/${table}`)).map(({ data }) => data[field]),
      );
    const every = (...values: number[]) => values.map((value) => Array(KEYS).fill(value));
    const isRight = async () => {
      await scope.waitFor(() => all("hits.local", "http_req_cnt"), every(1, 2));
      await scope.waitFor(() => all("hits.clust", "http_req_cnt"), every(3, 3));
      await scope.waitFor(() => all("bans", "gpt0"), every(7, 7));
      for (const table of ["hits", "bans"]) {
        const entries = new RegExp(`^stickd_table_entries\\{.*${table}.*\\} (\\d+)$`, "m");
        const shares = await Promise.all(
          fleet.sidecars.map(async (sidecar) =>
            Number(entries.exec((await sidecar.get("/metrics")).body)?.[1]),
          ),
        );
        expect([shares[0] + shares[1], Math.min(...shares) > 0]).toEqual([KEYS, true]);
      }
    };
    await isRight();

    await second.restart();
    await isRight();

    await Promise.all(fleet.sidecars.map((sidecar) => sidecar.stop()));
    await fleet.each((node) => node.kill());
    await fleet.start();
    await isRight();
  },
);
