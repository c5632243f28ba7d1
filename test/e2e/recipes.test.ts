// The README's haproxy.cfg and those of docs/recipes.md do what the pages say. The quota is in
// limits.test.ts, and the moves to stickd in migrations.test.ts. The manual's export still imports.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { renderRecipe } from "../../src/config/recipes.js";
import { operatorOf } from "../admin/operator.js";
import { killAll } from "../support/crash.js";
import { blocks, commands, readPage, sections } from "../support/docs.js";
import { HOST, Stickd, test, type Fleet, type Haproxy, type Scope } from "../support/index.js";
import { Reader, recipe } from "./reader.js";

const NODES = ["2.6", "3.2"] as const;

const statuses = (fleet: Fleet, from = HOST) =>
  fleet.each(async (node) => (await node.request({ from })).status);

const setRate = (node: Haproxy, key: string, rate: number) =>
  node.set("fleet/rate.local", key, { http_req_rate: rate });

/** The counts are set, since a busy machine may not manage 100 requests in the period of 10 s. */
async function passLimitOf100(scope: Scope, fleet: Fleet) {
  expect(await statuses(fleet)).toEqual([200, 200]);
  await fleet.each((node) => setRate(node, HOST, 50));
  await scope.waitFor(() => statuses(fleet), [429, 429]);
  // So neither node has refused by its own count.
  for (const own of await fleet.values("fleet/rate.local", HOST, "http_req_rate")) {
    expect(own).toBeLessThan(100);
  }
  expect(await statuses(fleet, "127.0.0.2")).toEqual([200, 200]);
}

test.for([
  ["Rate limit", "rate-limit"],
  ["Quota", "quota"],
  ["Bans", "bans"],
  ["Stickiness", "sticky"],
] as const)("%s is what `stickd init %s` prints", ([heading, name]) => {
  const printed = renderRecipe(name, {
    localpeer: "lb1",
    localAddress: { host: HOST, port: 10001 },
    sidecarAddress: { host: HOST, port: 10000 },
  });
  // test/cli/init.test.ts puts that through `haproxy -c` and `stickd check`.
  // These two stand anywhere in their sections. The order of the others matters.
  const isFree = (line: string) => /^(default_backend|stick) /.test(line);
  const ordered = (file: string) =>
    [...sections(file)].map(([section, lines]) => [
      section,
      lines.toSorted((a, b) => Number(isFree(a)) - Number(isFree(b))),
    ]);
  expect(ordered(recipe(heading).file)).toEqual(ordered(printed.join("\n")));
});

test.concurrent("the README's configuration limits and bans", async ({ scope }) => {
  const [file] = blocks(readPage("README.md"), "haproxy");
  const { fleet } = await Reader.start(scope, file, NODES);
  await passLimitOf100(scope, fleet);
  await fleet.nodes[0].set("fleet/bans", "127.0.0.2", { gpt0: 1 });
  await scope.waitFor(() => statuses(fleet, "127.0.0.2"), [403, 403]);
});

test.concurrent("rate limit", async ({ scope }) => {
  const { text, file } = recipe("Rate limit");
  const reader = await Reader.start(scope, file, NODES);
  const { fleet } = reader;
  await passLimitOf100(scope, fleet);
  const [top, clear] = commands(text);
  await fleet.inSync();
  await fleet.each((node) => setRate(node, HOST, 1_000));
  await scope.waitFor(async () => /^key=127\.0\.0\.1 .*rate=2000/m.test(await reader.command(top)));
  await reader.command(clear);
  // Sooner than the rate would fade by itself.
  await scope.waitFor(
    () => fleet.values("fleet/rate.clust", HOST, "http_req_rate"),
    (rates) => rates.every((rate) => !rate),
    10_000,
  );
  expect(await statuses(fleet)).toEqual([200, 200]);

  await fleet.stickd.kill();
  await setRate(fleet.nodes[0], HOST, 100);
  expect(await statuses(fleet)).toEqual([429, 200]);
});

test.concurrent("bans", async ({ scope }) => {
  const { text, file } = recipe("Bans");
  const reader = await Reader.start(scope, file, NODES);
  const { fleet } = reader;
  const errors = () => fleet.values("fleet/errors.clust", HOST, "http_err_rate");
  const bans = async () => (await fleet.values("fleet/bans", HOST, "gpt0")).map((tag) => tag ?? 0);
  const answers = await fleet.each((node) => node.send(10, { path: "/missing" }));
  expect(answers).toEqual([{ 404: 10 }, { 404: 10 }]);
  await scope.waitFor(errors, [20, 20]);
  expect(await fleet.nodes[0].send(1)).toEqual({ 403: 1 });
  await scope.waitFor(bans, [1, 1]);
  expect(await statuses(fleet)).toEqual([403, 403]);
  expect(await statuses(fleet, "127.0.0.2")).toEqual([200, 200]);

  const [clearErrors, clearBan, banByHand] = commands(text);
  await reader.command(clearErrors);
  await reader.command(clearBan);
  await scope.waitFor(bans, [0, 0]);
  expect(await statuses(fleet)).toEqual([200, 200]);

  await reader.command(banByHand);
  await scope.waitFor(() => statuses(fleet), [403, 403]);
});

test.concurrent("stickiness", async ({ scope }) => {
  const { text, file } = recipe("Stickiness");
  const reader = await Reader.start(scope, file, NODES);
  const [first, second] = reader.fleet.nodes;
  await first.request({ from: "127.0.0.2" });
  expect((await first.request()).body).toBe("app2");
  await scope.waitFor(() => second.value("fleet/sticky", HOST, "server_key"), "app2");
  // Its round robin would begin with app1.
  expect((await second.request()).body).toBe("app2");
  expect((await reader.run(text))[0]).toContain("app2");
});

test.concurrent("surviving restarts", async ({ scope }) => {
  const { text, file } = recipe("Surviving restarts");
  const reader = await Reader.start(scope, file, 1, text);
  const { fleet } = reader;
  const [node] = fleet.nodes;
  await reader.command(["check", "-f", "haproxy.cfg"]);
  expect(await node.send(3, { path: "/login" })).toEqual({ 200: 3 });

  await killAll(scope, fleet);
  await fleet.start();
  await scope.waitFor(() => node.value("logins", HOST, "http_req_cnt"), 3);
  expect(await node.send(3, { path: "/login" })).toEqual({ 200: 2, 429: 1 });
});

test.concurrent("the export in docs/transfer.md, of format 1, imports", async ({ scope }) => {
  const stickd = await Stickd.create(scope);
  await stickd.start();
  const file = join(await scope.tempDir(), "export.jsonl");
  await writeFile(file, blocks(readPage("docs/transfer.md"), "json")[0]);
  const operator = operatorOf(stickd);
  // Its other key ends on a fixed date.
  const { imported, expired } = await operator.json("import", file);
  expect(imported + expired).toBe(2);
  expect(await operator.say("show table bans key 192.0.2.1")).toMatch(/gpt0=1\s+set_by=lb1/);
});
