// Reads the files of deploy/, and puts them before the programs that will read them in production.
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { chmod, writeFile } from "node:fs/promises";
import { constants } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { findHaproxy, STICKD_MAIN, VERSIONS, type Scope } from "../support/index.js";
import { loadFrom } from "../config/load.js";

export type Env = Record<string, string>;

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

export const deployPath = (name: string) => join(ROOT, "deploy", name);
export const readDeploy = (name: string) => readFileSync(deployPath(name), "utf8");

/** Resolves to the standard output. A failure has all that the program printed. */
export function run(program: string, ...args: string[]): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(program, args, { maxBuffer: 1 << 26 }, (error, stdout) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout),
    );
  });
}

/** Gives the first of the commands that works, or says what to install. */
export async function need(what: string, ...commands: string[][]): Promise<string[]> {
  const reasons: string[] = [];
  for (const [program, ...args] of commands) {
    try {
      await run(program, ...args);
      return [program, ...args];
    } catch (error) {
      reasons.push((error as Error).message.trim());
    }
  }
  throw new Error(`npm run test:deploy needs ${what}.\n${reasons.join("\n")}`);
}

/** The settings that `stickd serve` takes from these variables, which must draw no warning. */
export async function settingsFrom(scope: Scope, env: Env) {
  const settings = await loadFrom(scope, { env });
  expect(settings.notices).toEqual([]);
  return settings;
}

/** `haproxy -c` of every version, and `stickd check`. Neither may have a warning. */
export async function checkHaproxyCfg(
  scope: Scope,
  text: string,
  env: Env,
  checkFlags: string[] = [],
): Promise<void> {
  const dir = await scope.tempDir();
  const file = join(dir, "haproxy.cfg");
  await chmod(dir, 0o755);
  await writeFile(file, text);
  const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
  for (const version of VERSIONS) {
    const { kind, name } = await findHaproxy(version);
    const flags = ["--rm", "-v", `${dir}:${dir}`, ...variables.flatMap((each) => ["-e", each])];
    const haproxy = kind === "image" ? ["docker", "run", ...flags, name, "haproxy"] : [name];
    await run("env", ...variables, ...haproxy, "-c", "-dW", "-f", file);
  }
  const check = [process.execPath, STICKD_MAIN, "check", "--json", "-f", file, ...checkFlags];
  const { tables, findings } = JSON.parse(await run("env", "-i", ...variables, ...check));
  expect(findings).toEqual([]);
  const roles = new Set(tables.map(({ role }: { role: string }) => role));
  expect([...roles]).toEqual(["local", "cluster", "shared"]);
}

/** The `peer` lines as HAProxy expands them: addresses by name. */
export function peersOf(text: string, env: Env): Env {
  const expanded = text.replace(/\$\{?(\w+)\}?/g, (_, name) => env[name]).replaceAll('"', "");
  return Object.fromEntries(
    [...expanded.matchAll(/^ +peer (\S+) (\S+)$/gm)].map((m) => m.slice(1)),
  );
}

/** Given /proc/PID/status. Node starts with the signal blocked, and `--disable-sigusr1` leaves it so. */
export function blocksSigusr1(status: string): boolean {
  const mask = BigInt(`0x${/^SigBlk:\s*(\w+)/m.exec(status)![1]}`);
  return ((mask >> BigInt(constants.signals.SIGUSR1 - 1)) & 1n) === 1n;
}
