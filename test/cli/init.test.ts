// What `stickd init` prints is accepted by HAProxy and by `stickd check`, and does what it says.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { RECIPE_NAMES } from "../../src/config/recipes.js";
import { findHaproxy, HOST, startFleet, test, VERSIONS, type Version } from "../support/index.js";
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

describe.concurrent("stickd init", () => {
  test.for([
    ...RECIPE_NAMES,
    "bans --period 2h",
    "quota --limit 2147483647 --period 12d -L edge-2 --local-address *:1 --sidecar-address [::1]:2",
  ])("%s passes haproxy -c and stickd check", async (args, { scope }) => {
    const dir = await scope.tempDir();
    const file = join(dir, "haproxy.cfg");
    const text = await init(args);
    await writeFile(file, text);
    for (const version of VERSIONS) {
      expect(await haproxyCheck(version, dir, file)).toMatchObject({ exit: 0, stderr: "" });
    }
    const advised = /`stickd (check .*?)`/.exec(text)![1].split(" ");
    expect(advised.includes("--keep-counts")).toBe(/^quota|--period/.test(args));
    const words = advised.map((word) => (word === "FILE" ? file : word));
    const { exit, stdout } = await runStickd([...words, "--json"]);
    expect([exit, JSON.parse(stdout).findings]).toEqual([0, []]);
  });

  // test/e2e/recipes.test.ts runs each recipe with its defaults.
  test("--limit and --period hold over two nodes", async ({ scope }) => {
    const text = await init("--limit 3 --period 1h");
    const lines = (pattern: RegExp) => text.match(pattern)!.join("\n");
    const fleet = await startFleet(scope, {
      nodes: ["2.6", "3.2"],
      tables: lines(/^ +table .*/gm),
      rules: lines(/^ +(http-request|acl) .*/gm),
    });
    expect(await fleet.nodes[0].send(4)).toEqual({ 200: 3, 429: 1 });
    await scope.waitFor(() => fleet.values("fleet/rate.clust", HOST, "http_req_rate"), [4, 4]);
    expect(await fleet.nodes[1].send(1)).toEqual({ 429: 1 });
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
