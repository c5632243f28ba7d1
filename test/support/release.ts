// Builds the released commit out of this repository's history, to run it beside the checkout.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const COMMIT = "a9ee583d1c62f867740d1e7120b1d854f112f7b1";
export const RELEASE = COMMIT.slice(0, 7);

export const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
// Inside node_modules, where the release finds the checkout's dependencies.
const CACHE = join(CHECKOUT, "node_modules/.cache/stickd-releases");
const PATHS = ["src", "deploy", "package.json", "tsconfig.json"];

const run = promisify(execFile);
const git = (...args: string[]) => run("git", args, { cwd: CHECKOUT });

async function compileInto(folder: string): Promise<void> {
  await git("cat-file", "-e", `${COMMIT}^{commit}`).catch((cause: unknown) => {
    const advice = 'Use a full git clone, or run "git fetch --unshallow".';
    throw new Error(`The released commit ${RELEASE} is not in this checkout. ${advice}`, { cause });
  });
  const archive = join(folder, "source.tar");
  await git("archive", "--output", archive, COMMIT, ...PATHS);
  await run("tar", ["-xf", archive, "-C", folder]);
  const tsc = join(CHECKOUT, "node_modules/.bin/tsc");
  // A later compiler or later typings may find fault with code that can no longer change.
  await run(process.execPath, [tsc, "--project", folder, "--noCheck"]);
}

async function build(): Promise<string> {
  const root = join(CACHE, RELEASE);
  if (existsSync(root)) return root;
  await mkdir(CACHE, { recursive: true });
  const draft = await mkdtemp(`${root}-`);
  try {
    await compileInto(draft);
    await rename(draft, root);
  } catch (error) {
    // Test files run in parallel, and the first to finish wins.
    if (!existsSync(root)) throw error;
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
  return root;
}

let built: Promise<string> | undefined;

/** The folder of the built release, laid out as the checkout is. */
export function releaseRoot(): Promise<string> {
  return (built ??= build());
}

export function mainOf(root: string): string {
  return join(root, "dist/cli/main.js");
}

/** The release's `stickd` command, for the `main` of a `Stickd`. */
export async function releaseMain(): Promise<string> {
  return mainOf(await releaseRoot());
}
