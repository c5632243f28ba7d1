// `npm run test:package`: installs the last commit as a user would, from a tarball and from git, each
// outside the checkout, and uses what was installed. It needs the npm registry.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdir, readdir, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { scoped } from "../bench/measure.js";
import { spawnChild } from "../support/child.js";
import { checkServed } from "../page/served.js";
import { freePort, HOST } from "../support/ports.js";
import type { Scope } from "../support/scope.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const SHIPPED =
  /^(package\.json|README\.md|LICENSE|docs\/.*\.(md|png)|deploy\/(?!demo\/).*|dist\/.*\.(js|d\.ts)|dist\/page\/.*)$/;

const PROGRAM = `import { startPeer, startSidecar, type PeerUpdate } from "haproxy-stickd";
const seen: PeerUpdate[] = [];
const peer = await startPeer({ bind: "${HOST}:0", onUpdate: (update) => seen.push(update) });
await peer.stop();
// @ts-expect-error: dataDir is required, so the types are not \`any\`.
export const bad = () => startSidecar({});
`;

// What `npm run` sets would point the inner npm at this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_local_prefix)/.test(name),
  ),
);

async function run(cwd: string, command: string, ...args: string[]): Promise<string> {
  return (await promisify(execFile)(command, args, { cwd, env })).stdout;
}

async function installAndUse(scope: Scope, source: string): Promise<void> {
  const home = await scope.tempDir();
  await writeFile(join(home, "package.json"), '{ "private": true, "type": "module" }');
  await run(home, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", source);

  const installed = join(home, "node_modules/haproxy-stickd");
  const files = await readdir(installed, { recursive: true, withFileTypes: true });
  const paths = files
    .filter((file) => file.isFile())
    .map((file) => join(file.parentPath, file.name).slice(installed.length + 1));
  assert.deepEqual(
    paths.filter((path) => !SHIPPED.test(path) && !path.startsWith("node_modules/")),
    [],
  );
  for (const path of ["LICENSE", "docs/merging.md", "deploy/openapi.json"])
    assert(paths.includes(path), path);

  const stickd = join(home, "node_modules/.bin/stickd");
  const dataDir = join(home, "data");
  let log = "";
  const http = `${HOST}:${await freePort()}`;
  const args = ["serve", "--bind", `${HOST}:0`, "--http", http, "--data-dir", dataDir];
  const server = spawnChild(stickd, args, (text) => (log += text));
  scope.defer(() => server.kill());
  scope.addLog(source, () => log);
  await scope.waitFor(() => log.includes('"READY"'));
  assert.deepEqual(
    JSON.parse(await run(home, stickd, "show", "peers", "--json", "--data-dir", dataDir)).peers,
    [],
  );
  await checkServed(http);
  server.signal("SIGTERM");
  assert.equal(await server.exited, 0);

  await writeFile(join(home, "program.ts"), PROGRAM);
  const tsc = join(ROOT, "node_modules/.bin/tsc");
  await run(
    home,
    tsc,
    "--strict",
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "--lib",
    "es2022",
    "program.ts",
  );
  await run(home, process.execPath, "program.js");
  console.log(
    `Installed from ${source}: ${paths.length} files; the command, the page, the library and its types work.`,
  );
}

await scoped(async (scope) => {
  const work = await scope.tempDir();
  const clone = join(work, "stickd");
  await mkdir(clone);
  await run(work, "git", "clone", "--quiet", ROOT, clone);
  await symlink(join(ROOT, "node_modules"), join(clone, "node_modules"));
  const tarball = (await run(clone, "npm", "pack", "--silent", "--pack-destination", work)).trim();
  await installAndUse(scope, join(work, tarball));
  await installAndUse(scope, `git+${pathToFileURL(clone)}`);
});
