// Who dials, who is admitted, and what a bad link costs.
import { expect } from "vitest";
import {
  createFleet,
  HOST,
  startFleet,
  test,
  trio,
  VERSIONS,
  type Fleet,
} from "../support/index.js";

const COUNTING = {
  tables: `
    table hits.local type ip size 1k expire 10m store http_req_cnt
    table hits.clust type ip size 3k expire 10m store http_req_cnt`,
  rules: "http-request track-sc0 src table fleet/hits.local",
};

const sums = (fleet: Fleet) => () => fleet.values("fleet/hits.clust", "127.0.0.1", "http_req_cnt");

const dialAll = (fleet: Fleet) =>
  fleet.nodes.flatMap((node) => ["--peer", `${node.name}=${HOST}:${node.ports.peer}`]);

test.concurrent(
  "stickd dials nodes that cannot reach it, again after a restart",
  async ({ scope }) => {
    const fleet = await createFleet(scope, { ...COUNTING, nodes: VERSIONS, link: {} });
    await fleet.each((node) => node.link.cut());
    fleet.stickd.args = dialAll(fleet);
    await fleet.start();

    await fleet.each((node) => node.send(2));
    await scope.waitFor(sums(fleet), fleet.all(2 * VERSIONS.length));
    await fleet.nodes[1].restart();
    await scope.waitFor(sums(fleet), fleet.all(2 * VERSIONS.length));
  },
);

test.concurrent("both sides dial and settle on one connection", async ({ scope }) => {
  const fleet = await createFleet(scope, { ...COUNTING, nodes: VERSIONS });
  fleet.stickd.args = dialAll(fleet);
  await fleet.start();
  await fleet.each((node) => node.send(2));
  await scope.waitFor(sums(fleet), fleet.all(2 * VERSIONS.length));
  await fleet.inSync();

  const connections = () =>
    fleet.each(async (node) => (await node.command("show peers")).match(/new_conn=\d+/g));
  await scope.holds(connections, await connections(), 3_000);
  await fleet.connected();
});

test.concurrent("--peer admits the nodes that it names, and logs the others", async ({ scope }) => {
  const fleet = await createFleet(scope, {
    ...COUNTING,
    nodes: 2,
    stickd: { args: ["--peer", "lb1"] },
  });
  await fleet.stickd.start();
  await fleet.each((node) => node.start());
  await fleet.each((node, index) => node.send(index + 1));
  await scope.waitFor(() =>
    fleet.stickd.logs.some((line) => line.code && JSON.stringify(line).includes("lb2")),
  );
  await scope.waitFor(sums(fleet), [1, undefined]);

  // The refusal must not have stopped HAProxy from dialling.
  await fleet.stickd.restart(["--peer", "lb*"]);
  await scope.waitFor(sums(fleet), [3, 3]);
});

test.concurrent("an idle connection outlives HAProxy's timeout", async ({ scope }) => {
  const fleet = await startFleet(scope, { ...COUNTING, nodes: VERSIONS, link: {} });
  const connections = () => fleet.each((node) => node.link.connections);
  // 2.6 takes up to 10 s to close a silent connection.
  await scope.holds(connections, fleet.all(1), 11_000);
  expect(await fleet.each((node) => node.peerStatus("stickd"))).toEqual(fleet.all("ESTA"));
});

test.concurrent.for([
  ["cut", "3.0"],
  ["stalled", "2.6"],
] as const)(
  "a node whose link is %s delays no other, and catches up",
  async ([fault, first], { scope }) => {
    const fleet = await startFleet(scope, { ...COUNTING, nodes: trio(first), link: {} });
    const { link } = fleet.nodes[2];
    await fleet.each((node) => node.send(1));
    await scope.waitFor(sums(fleet), [3, 3, 3]);

    if (fault === "cut") link.cut();
    else for (const direction of ["up", "down"] as const) link.stall(direction);
    await fleet.each((node) => node.send(10));
    await scope.waitFor(sums(fleet), [23, 23, 3]);

    link.heal();
    await scope.waitFor(sums(fleet), [33, 33, 33]);
  },
);
