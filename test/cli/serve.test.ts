// The built command, as a user runs it.
import { execFile } from "node:child_process";
import { readdir, readFile, stat, writeFile } from "node:fs/promises";
import { getPriority } from "node:os";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { FakePeer } from "../peers/rig.js";
import { freePort, HOST, Stickd, STICKD_MAIN, test } from "../support/index.js";
import { runProgram } from "./run.js";

function run(...args: string[]) {
  return new Promise<{ exit: unknown; stdout: string; stderr: string }>((resolve) => {
    execFile(
      process.execPath,
      [STICKD_MAIN, ...args],
      { timeout: 30_000 },
      (error, stdout, stderr) => resolve({ exit: error ? error.code : 0, stdout, stderr }),
    );
  });
}

const asUrl = (code: string) => `data:text/javascript,${encodeURIComponent(code)}`;

const failure = (exit: number, line: string) => ({ exit, stdout: "", stderr: `stickd: ${line}\n` });

describe.concurrent("stickd serve", () => {
  test("puts its other threads behind the loop, unless system calls are filtered", async ({
    scope,
  }) => {
    const stickd = await Stickd.create(scope);
    await stickd.start();
    const isFiltered = !/^Seccomp:\s+0$/m.test(await readFile("/proc/self/status", "latin1"));
    const own = getPriority();
    const threads = (await readdir(`/proc/${stickd.pid}/task`)).map(Number);
    const others = threads.filter((id) => id !== stickd.pid).map((id) => getPriority(id));
    expect(getPriority(stickd.pid)).toBeLessThanOrEqual(own);
    expect(Math.max(...others)).toBe(isFiltered ? own : Math.min(own + 10, 19));
  });

  test.for(["SIGTERM", "SIGINT"] as const)(
    "serves, then stops on %s",
    async (signal, { scope }) => {
      const dataDir = join(await scope.tempDir(), "new", "folder");
      const absent = `absent=${HOST}:${await freePort()}`;
      const args = ["--data-dir", dataDir, "--peer", "é*", "--peer", absent];
      const stickd = await Stickd.create(scope, { args });
      await stickd.start();
      expect((await stat(dataDir)).mode & 0o777).toBe(0o700);
      expect(await stickd.get("/healthz?verbose")).toMatchObject({ status: 200, body: "ok\n" });
      expect((await stickd.get("/other")).status).toBe(404);
      const posted = await fetch(`http://${HOST}:${stickd.ports.http}/readyz`, { method: "POST" });
      expect(posted.status).toBe(405);

      const peer = await FakePeer.call(scope, stickd.ports.peer, "\xc3\xa9\x1b[2J\x9b 1");
      expect(peer.received).toMatch(/^200\n/);
      expect(await stickd.stop(signal)).toBe(0);
      await scope.waitFor(() => peer.isClosed);

      const { logs } = stickd;
      expect(logs).toHaveLength(stickd.output.trim().split("\n").length);
      expect(logs[0]).toMatchObject({ level: "info", code: "READY", dataDir });
      expect(logs.find(({ code }) => code === "CONNECTED")?.peer).toBe("\\xC3\\xA9\\e[2J\\x9B");
      expect(logs.map(({ code }) => code)).toContain("STOPPING");
      expect(logs.at(-1)).toMatchObject({ code: "STOPPED", signal });
    },
  );

  test("ignores SIGUSR1 and SIGUSR2, from before its code is loaded", async ({ scope }) => {
    // A hook on the loader signals the process when it asks for its first dependency.
    const hook = `export function resolve(name, context, next) {
      if (name === "commander") for (const signal of ["SIGUSR1", "SIGUSR2"]) process.kill(process.pid, signal);
      return next(name, context);
    }`;
    const register = `import { register } from "node:module"; register("${asUrl(hook)}");`;
    const env = { NODE_OPTIONS: `--inspect-port=0 --import=${asUrl(register)}` };
    const stickd = await Stickd.create(scope, { env });
    await stickd.start();
    // The hook's signals may be logged too, in either order.
    await scope.waitFor(() => stickd.logs.some(({ code }) => code === "READY"));
    for (const signal of ["SIGUSR1", "SIGUSR2"]) {
      process.kill(stickd.pid!, signal);
      await scope.waitFor(() => stickd.logs.at(-1)?.signal, signal);
    }
    expect(stickd.logs.at(-1)?.code).toBe("SIGNAL_IGNORED");
    expect(await stickd.stop()).toBe(0);
    expect(stickd.output).not.toMatch(/debugger|inspector/i);
  });

  test("says which Node it needs", async () => {
    const older = asUrl('Object.defineProperty(process.versions, "node", { value: "24.9.0" });');
    expect(
      await runProgram(process.execPath, ["--import", older, STICKD_MAIN, "serve", "-h"]),
    ).toEqual(failure(1, "this is Node 24.9.0; use Node 26 or later"));
  });

  test.for(["--bind", "--http"])("names a %s port that is in use", async (flag, { scope }) => {
    const taken = `${HOST}:${(await FakePeer.listen(scope)).address.port}`;
    const free = ["--bind", `${HOST}:0`, "--http", `${HOST}:0`];
    expect(await run("serve", "--data-dir", await scope.tempDir(), ...free, flag, taken)).toEqual(
      failure(1, `cannot listen on ${taken} (${flag}): address already in use`),
    );
  });

  test("names a data folder that cannot be made", async ({ scope }) => {
    const file = join(await scope.tempDir(), "file");
    await writeFile(file, "");
    expect(await run("serve", "--data-dir", join(file, "data"))).toEqual(
      failure(1, `cannot use the folder ${file}/data (--data-dir): not a directory`),
    );
  });

  test.for([
    [["--bnid", "x"], "unknown option '--bnid' (Did you mean --bind?)"],
    [["-L", "lb1"], "--localpeer: needs --haproxy-cfg too; --name is stickd's own name"],
    [["--peer"], "option '--peer <name[=host:port]>' argument missing"],
    [["--write-to", "a\nb"], '--write-to: expected native or emulate, not "a\\nb"'],
  ] as const)("gives one line for %j", async ([args, line]) => {
    expect(await run("serve", ...args)).toEqual(failure(2, line));
  });

  test("prints help to stdout", async () => {
    const { exit, stdout, stderr } = await run("serve", "--help");
    expect([exit, stderr]).toEqual([0, ""]);
    expect(stdout).toMatch(/--forget-after.*Examples:/s);
  });
});
