// What `stickd init` prints is accepted by HAProxy and by `stickd check`, and does what it says.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { RECIPE_NAMES } from "../../src/config/recipes.js";
import {
  findHaproxy,
  Haproxy,
  HOST,
  startFleet,
  test,
  VERSIONS,
  type Scope,
  type Version,
} from "../support/index.js";
import { runProgram, runStickd } from "./run.js";

async function init(args: string) {
  const { exit, stdout, stderr } = await runStickd(["init", ...args.split(" ").filter(Boolean)]);
  expect([exit, stderr]).toEqual([0, ""]);
  return stdout;
}

/** `-dW` makes a warning fail too. */
async function haproxyCheck(version: Version, dir: string, file: string) {
  const { kind, name } = await findHaproxy(version);
  const args = ["-c", "-dW", "-f", file];
  if (kind === "binary") return runProgram(name, args);
  const container = ["--rm", "--network=none", `--user=${process.getuid?.() ?? 0}`];
  const mount = `--volume=${dir}:${dir}:ro`;
  return runProgram("docker", ["run", ...container, mount, "--entrypoint=haproxy", name, ...args]);
}

/** Runs a recipe's tables and rules on the oldest and the newest HAProxy. */
async function startRecipe(scope: Scope, args: string, origin?: Haproxy) {
  const text = await init(args);
  const lines = (pattern: RegExp) => text.match(pattern)?.join("\n") ?? "";
  const servers = ["app1", "app2"].map((name) => `server ${name} ${HOST}:${origin?.ports.http}`);
  const fleet = await startFleet(scope, {
    nodes: ["2.6", "3.2"],
    tables: lines(/^ +table .*/gm),
    rules: `${lines(/^ +(http-request|acl) .*/gm)}\n${origin ? "use_backend app" : ""}`,
    sections:
      origin &&
      `backend app\n${lines(/^ +(balance|stick) .*/gm)}\n${servers.join("\n")}
      http-response set-header x-server %s`,
  });
  return { fleet, first: fleet.nodes[0], second: fleet.nodes[1] };
}

describe.concurrent("stickd init", () => {
  test.for([
    ...RECIPE_NAMES,
    "quota --limit 2147483647 --period 12d -L edge-2 --local-address *:1 --sidecar-address [::1]:2",
  ])("%s passes haproxy -c and stickd check", async (args, { scope }) => {
    const dir = await scope.tempDir();
    const file = join(dir, "haproxy.cfg");
    await writeFile(file, await init(args));
    for (const version of VERSIONS) {
      expect(await haproxyCheck(version, dir, file)).toMatchObject({ exit: 0, stderr: "" });
    }
    const { exit, stdout } = await runStickd(["check", "-f", file, "--json"]);
    expect([exit, JSON.parse(stdout).findings]).toEqual([0, []]);
  });

  test("the default limits a rate over two nodes", async ({ scope }) => {
    const { fleet, first, second } = await startRecipe(scope, "--limit 3 --period 1h");
    expect(await first.send(4)).toEqual({ 200: 3, 429: 1 });
    await scope.waitFor(() => fleet.values("fleet/rate.clust", HOST, "http_req_rate"), [4, 4]);
    expect(await second.send(1)).toEqual({ 429: 1 });
  });

  test("quota is spent on both nodes, and refusals do not count", async ({ scope }) => {
    const { fleet, first, second } = await startRecipe(scope, "quota --limit 3");
    const call = { headers: { "x-api-key": "k" } };
    expect(await first.send(5, call)).toEqual({ 200: 3, 429: 2 });
    await scope.waitFor(() => fleet.values("fleet/quota.clust", "k", "http_req_rate"), [3, 3]);
    expect(await second.send(1, call)).toEqual({ 429: 1 });
    expect(await second.send(1, { headers: { "x-api-key": "other" } })).toEqual({ 200: 1 });
    expect(await second.send(1)).toEqual({ 401: 1 });
  });

  test("bans adds up errors, and bans on both nodes", async ({ scope }) => {
    const origin = await Haproxy.create(scope, "origin");
    await origin.start({ rules: "http-request return status 404" });
    const { fleet, first, second } = await startRecipe(scope, "bans --limit 4 --period 1h", origin);
    expect(await fleet.each((node) => node.send(2))).toEqual([{ 404: 2 }, { 404: 2 }]);
    await scope.waitFor(() => fleet.values("fleet/errors.clust", HOST, "http_err_rate"), [4, 4]);
    expect(await first.send(1)).toEqual({ 403: 1 });
    await scope.waitFor(() => second.value("fleet/bans", HOST, "gpt0"), 1);
    expect(await second.send(1)).toEqual({ 403: 1 });
    expect(await second.send(1, { from: "127.0.0.2" })).toEqual({ 404: 1 });
  });

  test("sticky keeps a client's server on the other node", async ({ scope }) => {
    const origin = await Haproxy.create(scope, "origin");
    await origin.start();
    const { first, second } = await startRecipe(scope, "sticky", origin);
    await first.request({ from: "127.0.0.2" });
    expect((await first.request()).headers["x-server"]).toBe("app2");
    await scope.waitFor(() => second.value("fleet/sticky", HOST, "server_key"), "app2");
    expect((await second.request()).headers["x-server"]).toBe("app2");
  });

  test.for([
    ["ban", "Allowed choices are rate-limit, quota, bans, sticky"],
    ["--period 60", "Expected a duration from 1s to 12d"],
    ["--limit 0", "Expected a whole number"],
    ["-L a#b", "Expected up to 64 letters"],
    ["sticky --limit 1", "takes neither --limit nor --period"],
  ])("refuses %s", async ([args, words]) => {
    expect(await runStickd(["init", ...args.split(" ")])).toEqual({
      exit: 2,
      stdout: "",
      stderr: expect.stringContaining(words),
    });
  });
});
