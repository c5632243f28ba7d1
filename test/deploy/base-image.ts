// An image that stands in for `node`, made of this machine's files, so that no registry is needed.
// Its npm installs offline, from what `npm ci` has left in this machine's cache.
import { existsSync } from "node:fs";
import { mkdir, readdir, readFile, realpath, symlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Scope } from "../support/index.js";
import { ROOT, run } from "./files.js";

const TOOLS = ["sh", "env", "chmod", "chown", "ln", "mkdir", "rm"];

const which = async (name: string) => (await run("sh", "-c", `command -v ${name}`)).trim();
const npmConfig = async (name: string) => (await run("npm", "config", "get", name)).trim();

/** The files of the cache that are about the lock file's packages. All of it can be gigabytes. */
async function cachedFiles(cache: string): Promise<string[]> {
  const { packages } = JSON.parse(await readFile(join(ROOT, "package-lock.json"), "utf8"));
  const endings = Object.entries<{ name?: string; version: string }>(packages).flatMap(
    ([path, its]) => {
      // A package that is installed under an alias has its own name beside it.
      const { name = path.replace(/.*node_modules\//, ""), version } = its;
      return [`/${name.replace("/", "%2f")}`, `/-/${name.replace(/.*\//, "")}-${version}.tgz`];
    },
  );
  const files = new Set<string>();
  const index = await readdir(join(cache, "index-v5"), { recursive: true, withFileTypes: true });
  for (const file of index.filter((entry) => entry.isFile())) {
    const path = join(file.parentPath, file.name);
    for (const [line] of (await readFile(path, "utf8")).matchAll(/\{.*\}/g)) {
      const { key, integrity } = JSON.parse(line);
      if (!integrity || !endings.some((ending) => key.endsWith(ending))) continue;
      const [algorithm, digest] = integrity.split(/[- ]/);
      const hex = Buffer.from(digest, "base64").toString("hex");
      const content = join(cache, "content-v2", algorithm, hex.replace(/(..)(..)/, "$1/$2/"));
      if (existsSync(content)) files.add(path).add(content);
    }
  }
  return [...files];
}

export async function importBaseImage(scope: Scope, image: string): Promise<void> {
  const [cache, registry] = await Promise.all(["cache", "registry"].map(npmConfig));
  const tools = await Promise.all(TOOLS.map(which));
  const npm = await realpath(await which("npm"));
  const libraries = (await run("ldd", process.execPath, ...tools)).match(/\/\S+(?= \(0x)/g) ?? [];

  const root = await scope.tempDir();
  for (const folder of ["usr/bin", "bin", "tmp"])
    await mkdir(join(root, folder), { recursive: true });
  await run("cp", "-L", process.execPath, ...tools, join(root, "usr/bin"));
  await symlink("/usr/bin/sh", join(root, "bin/sh"));
  await symlink(npm, join(root, "usr/bin/npm"));
  const inPlace = [...new Set(libraries), dirname(dirname(npm))];
  await run(
    "cp",
    "-rL",
    "--parents",
    ...inPlace,
    ...(await cachedFiles(join(cache, "_cacache"))),
    root,
  );
  await run("chmod", "-R", "a+rX", root);

  const env = `ENV PATH=/usr/local/bin:/usr/bin npm_config_offline=true npm_config_cache=${cache} npm_config_registry=${registry}`;
  const script = 'tar -C "$0" -c . | docker import --change "$1" --change "LABEL $2=1" - "$2"';
  await run("bash", "-o", "pipefail", "-c", script, root, env, image);
  // Every image that is built on it inherits the label, the unnamed stages too.
  scope.defer(() => run("docker", "image", "prune", "--all", "--force", `--filter=label=${image}`));
}
