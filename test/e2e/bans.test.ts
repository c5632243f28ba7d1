// A ban set on one node holds while another node keeps reporting the same key, and can be lifted.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { startFleet, test, VERSIONS, type Haproxy } from "../support/index.js";

const STORE = "type ip size 1k expire 10m store gpt0,http_req_cnt";
const HOLD_MS = 1_500;

const rules = (banTable: string) => `
  http-request track-sc0 src table fleet/users.local
  http-request sc-set-gpt0(0) 1 if { path /ban }
  http-request sc-set-gpt0(0) 0 if { path /lift }
  http-request deny if { src,table_gpt0(fleet/${banTable}) gt 0 }`;

/** Keeps requests coming until the returned function is called. */
function keepBusy(node: Haproxy): () => Promise<void> {
  let busy = true;
  const done = (async () => {
    while (busy) await node.request().then(() => sleep(3));
  })();
  // Reported on stopping. A test that fails before then has a better error of its own.
  done.catch(() => {});
  return () => ((busy = false), done);
}

test.concurrent.for([
  { how: "read from the cluster table", nodes: VERSIONS, writeTo: "", lifter: 0 },
  {
    how: "written to the local tables",
    nodes: ["3.0", "3.2", "3.4"],
    writeTo: "native",
    lifter: 2,
  },
  { how: "written there by stickd", nodes: VERSIONS, writeTo: "emulate", lifter: 2 },
] as const)("a ban $how holds and is lifted", async ({ nodes, writeTo, lifter }, { scope }) => {
  const fleet = await startFleet(scope, {
    nodes,
    stickd: { args: writeTo ? ["--write-to", writeTo] : [] },
    link: { delayMs: 2 },
    tables: `
      table users.local ${STORE}
      table users.clust ${STORE} ${writeTo === "native" ? "write-to fleet/users.local" : ""}`,
    rules: rules(writeTo ? "users.local" : "users.clust"),
  });
  const statuses = () => fleet.each(async (node) => (await node.request()).status);
  const counts = (table: string) => fleet.values(table, "127.0.0.1", "http_req_cnt");
  const stopTraffic = keepBusy(fleet.nodes[1]);
  await scope.waitFor(
    () => counts("fleet/users.clust"),
    (all) => all.every((count) => Number(count) > 10),
  );

  await fleet.nodes[0].request({ path: "/ban" });
  await scope.waitFor(statuses, fleet.all(403));
  await scope.holds(statuses, fleet.all(403), HOLD_MS);
  expect(await fleet.nodes[1].send(1, { from: "127.0.0.2" })).toEqual({ 200: 1 });

  await fleet.nodes[lifter].request({ path: "/lift" });
  await scope.waitFor(statuses, fleet.all(200));
  await scope.holds(statuses, fleet.all(200), HOLD_MS);

  await stopTraffic();
  const sum = (await counts("fleet/users.local")).map(Number).reduce((a, b) => a + b);
  await scope.waitFor(() => counts("fleet/users.clust"), fleet.all(sum));
});
