// The unit as systemd's tools see it, and its command under strace. No systemd is asked to run it.
import { copyFile, mkdir, readFile, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { expect } from "vitest";
import { SERVICE_DATA_DIR } from "../../src/config/data-dir.js";
import { runProgram } from "../cli/run.js";
import { metric } from "../e2e/sites.js";
import { spawnChild } from "../support/child.js";
import { HOST, Stickd, STICKD_MAIN, test } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import { blocksSigusr1, deployPath, need, readDeploy, run } from "./files.js";

const UNIT = deployPath("systemd/stickd.service");

const setting = (name: string) =>
  new RegExp(`^${name}=(.*)`, "m").exec(readDeploy("systemd/stickd.service"))![1].split(" ");

const needSystemd = () =>
  need("systemd-analyze 250 or later (apt-get install systemd)", ["systemd-analyze", "--version"]);

async function callsIn(names: string[]): Promise<string[]> {
  const lists = names.map(async (name) => {
    if (!name.startsWith("@")) return [name];
    const listing = await run("systemd-analyze", "syscall-filter", name);
    return callsIn([...listing.matchAll(/^ +([@\w-]+)$/gm)].map(([, member]) => member));
  });
  return (await Promise.all(lists)).flat();
}

test("systemd has no complaint, and rates the unit as well confined", async ({ scope }) => {
  await needSystemd();
  // It looks for the commands, so it gets a root folder in which they are installed.
  const root = await scope.tempDir();
  const [bin, units] = [join(root, "usr/local/bin"), join(root, "etc/systemd/system")];
  for (const folder of [bin, units]) await mkdir(folder, { recursive: true });
  for (const name of ["stickd", "kill"]) await writeFile(join(bin, name), "", { mode: 0o755 });
  await copyFile(UNIT, join(units, basename(UNIT)));
  const verify = ["verify", `--root=${root}`, "--recursive-errors=no", basename(UNIT)];
  expect(await runProgram("systemd-analyze", verify)).toEqual({ exit: 0, stdout: "", stderr: "" });

  await run("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT);
  expect(join("/var/lib", ...setting("StateDirectory"))).toBe(SERVICE_DATA_DIR);
});

test("its command runs, reloads and stops within the unit's filters", async ({ scope }) => {
  await needSystemd();
  await need("strace (apt-get install strace)", ["strace", "--version"]);
  const [stickd, redis] = [await Stickd.create(scope), await RedisServer.start(scope)];
  const trace = join(await scope.tempDir(), "trace");
  const words = setting("ExecStart").map((word) =>
    word.replace("/etc/stickd", deployPath("systemd")),
  );
  const child = spawnChild(
    "strace",
    ["-f", "-o", trace, process.execPath, STICKD_MAIN, ...words.slice(1)],
    (text) => (stickd.output += text),
    {
      ...Object.fromEntries(setting("Environment").map((each) => each.split(/=(.*)/, 2))),
      PATH: process.env.PATH,
      STATE_DIRECTORY: stickd.dataDir,
      STICKD_BIND: `${HOST}:${stickd.ports.peer}`,
      STICKD_HTTP: `${HOST}:${stickd.ports.http}`,
      // By name, so that the helper for look-ups is traced too.
      STICKD_REDIS: `redis://localhost:${redis.port}`,
    },
  );
  scope.defer(() => child.kill());
  await scope.waitFor(() => metric(stickd, "redis_up"), 1, 60_000);
  const tables = [table("/bans", "ip", 4, "gpt0")];
  const peer = await ScriptedPeer.connect(scope, stickd.ports.peer, { tables });
  await peer.send("/bans", 1000, (entry) => (entry.values[0] = 1));
  await peer.allAcked();

  const pid = String(parseInt(await readFile(trace, "utf8")));
  expect(blocksSigusr1(await readFile(`/proc/${pid}/status`, "utf8"))).toBe(true);
  await run("sh", "-c", setting("ExecReload").join(" ").replace("$MAINPID", pid));
  await scope.waitFor(() => stickd.logs.some(({ code }) => code === "RELOADED"));
  process.kill(Number(pid), "SIGTERM");
  expect(await child.exited).toBe(0);

  const text = await readFile(trace, "utf8");
  const beyond = (pattern: RegExp, allowed: string[]) => {
    const used = new Set([...text.matchAll(pattern)].map(([, name]) => name));
    expect(used.size).toBeGreaterThan(1);
    return [...used].filter((name) => !allowed.includes(name));
  };
  expect(beyond(/^\d+ +(\w+)\(/gm, await callsIn(setting("SystemCallFilter")))).toEqual([]);
  expect(beyond(/ socket\((\w+)/g, setting("RestrictAddressFamilies"))).toEqual([]);
});
