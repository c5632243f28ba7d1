// Limits as people write them hold across the fleet.
import { Agent } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { commands } from "../support/docs.js";
import { startFleet, test, trio, VERSIONS } from "../support/index.js";
import { Reader, recipe } from "./reader.js";

test.concurrent("a login limiter per IP, with its tables in backends", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    sections: `
      backend login.local
        stick-table type ip size 1k expire 10m store http_req_rate(10m) peers fleet
      backend login.clust
        stick-table type ip size 3k expire 10m store http_req_rate(10m) peers fleet`,
    rules: `
      acl login path /login
      http-request deny deny_status 429 if login { src,table_http_req_rate(login.clust) ge 6 }
      http-request track-sc0 src table login.local if login`,
  });
  const guess = { path: "/login", from: "127.0.0.2" };
  const attempts = () => fleet.values("login.clust", guess.from, "http_req_rate");

  for (let attempt = 1; attempt <= 6; attempt++) {
    expect((await fleet.nodes[attempt % VERSIONS.length].request(guess)).status).toBe(200);
    await scope.waitFor(attempts, fleet.all(attempt));
  }
  for (const node of fleet.nodes) {
    expect((await node.request(guess)).status).toBe(429);
    expect((await node.request({ ...guess, path: "/" })).status).toBe(200);
    expect((await node.request({ ...guess, from: "127.0.0.3" })).status).toBe(200);
  }
});

test.concurrent("the quota of docs/recipes.md stops counting once spent", async ({ scope }) => {
  const { text, file } = recipe("Quota");
  const reader = await Reader.start(scope, file, trio("3.0"), text);
  const { fleet } = reader;
  const [check, , show, clear] = commands(text);
  await reader.command(check);
  const call = { headers: { "x-api-key": "abcd" } };
  const used = (table: string) => fleet.values(table, "abcd", "http_req_rate");
  const refusesAll = async () => {
    for (const node of fleet.nodes) expect(await node.send(5, call)).toEqual({ 429: 5 });
  };

  await fleet.nodes[0].set("fleet/quota.local", "abcd", { http_req_rate: 9_970 });
  await fleet.each((node, index) => node.send(5 * (index + 1), call));
  await scope.waitFor(() => used("fleet/quota.clust"), [10_000, 10_000, 10_000]);
  await refusesAll();
  expect(await used("fleet/quota.local")).toEqual([9_975, 10, 15]);
  expect(await fleet.nodes[0].send(5, { headers: { "x-api-key": "other" } })).toEqual({ 200: 5 });
  expect(await fleet.nodes[0].send(1)).toEqual({ 401: 1 });

  // No node touches the key any more, so a node that starts empty depends on stickd alone.
  await fleet.nodes[2].restart();
  await scope.waitFor(() => used("fleet/quota.clust"), [10_000, 10_000, 10_000]);
  await refusesAll();

  expect(await reader.command(show)).toMatch(/10000.*lb1.*9975/s);
  await reader.command(clear);
  for (const node of fleet.nodes) await scope.waitFor(() => node.send(1, call), { 200: 1 });
});

test.concurrent("three nodes 2 ms from stickd hold a limit of 1,000", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: trio("3.2"),
    link: { delayMs: 2 },
    tables: `
      table rate.local type ip size 1k expire 10m store http_req_rate(10m)
      table rate.clust type ip size 3k expire 10m store http_req_rate(10m)`,
    rules: `
      http-request track-sc0 src table fleet/rate.local
      http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt 1000 }`,
  });
  const agent = new Agent({ keepAlive: true });
  scope.defer(() => agent.destroy());
  const rates = (key: string) => fleet.values("fleet/rate.clust", key, "http_req_rate");
  await fleet.each((node) => node.request({ from: "127.0.0.2" }));
  await scope.waitFor(() => rates("127.0.0.2"), [3, 3, 3]);

  let passed = 0;
  await fleet.each(async (node) => {
    for (let sent = 0; sent < 1_500; sent++) {
      if ((await node.request({ agent })).status === 200) passed++;
      await sleep(2);
    }
  });
  // How far past the limit it goes depends on the machine's load. Unsummed, all 4,500 pass.
  expect(passed).toBeGreaterThanOrEqual(1_000);
  expect(passed).toBeLessThan(2_000);
  await scope.waitFor(() => rates("127.0.0.1"), [4_500, 4_500, 4_500]);
});
