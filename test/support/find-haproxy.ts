// Finds an HAProxy of a wanted version: in HAPROXY or HAPROXY_IMAGE, else on PATH, else as the
// official image where Docker runs, else in Debian's packages.
import { execFile } from "node:child_process";
import { delimiter } from "node:path";
import { promisify } from "node:util";
import { dockerRuns, ensureImage } from "./container.js";
import { unpackFromDebian } from "./find-program.js";

const DEBIAN_SUITES = {
  "2.6": "bookworm",
  "3.0": "trixie",
  "3.2": "forky",
  "3.4": "experimental",
} as const;

type Branch = keyof typeof DEBIAN_SUITES;
export const VERSIONS = Object.keys(DEBIAN_SUITES) as Branch[];

/** Three versions in a row, wrapping round, for a scenario whose nodes have three roles. */
export function trio(first: Branch): Branch[] {
  return [0, 1, 2].map((step) => VERSIONS[(VERSIONS.indexOf(first) + step) % VERSIONS.length]);
}

/** One branch, such as "3.0", or a branch and any later one, such as "2.9+". */
export type Version = Branch | `${number}.${number}+`;

export interface HaproxySource {
  kind: "binary" | "image";
  /** The binary's path or the image's name. */
  name: string;
  branch: string;
}

const run = promisify(execFile);

function satisfies(branch: string, wanted: Version): boolean {
  if (!wanted.endsWith("+")) return branch === wanted;
  return branch.localeCompare(wanted.slice(0, -1), "en", { numeric: true }) >= 0;
}

async function binary(name: string): Promise<HaproxySource> {
  const { stdout } = await run(name, ["-v"]);
  const branch = /^HA-?Proxy version (\d+\.\d+)/.exec(stdout)?.[1];
  if (!branch) throw new Error(`${name} is not HAProxy`);
  return { kind: "binary", name, branch };
}

function image(name: string): HaproxySource {
  const branch = /:(\d+\.\d+)[^:/]*$/.exec(name)?.[1];
  if (!branch) throw new Error(`the tag of ${name} must begin with its version, as in haproxy:3.2`);
  return { kind: "image", name, branch };
}

async function fromEnvironment(): Promise<HaproxySource[]> {
  const { HAPROXY = "", HAPROXY_IMAGE = "" } = process.env;
  const binaries = await Promise.all(HAPROXY.split(delimiter).filter(Boolean).map(binary)).catch(
    (error: Error) => Promise.reject(new Error(`HAPROXY=${HAPROXY}: ${error.message}`)),
  );
  return [...binaries, ...HAPROXY_IMAGE.split(",").filter(Boolean).map(image)];
}

async function fromPath(wanted: Version): Promise<HaproxySource> {
  const source = await binary("haproxy");
  if (!satisfies(source.branch, wanted)) throw new Error(`has ${source.branch}`);
  return source;
}

function knownBranch(wanted: Version): Branch {
  const branch = VERSIONS.findLast((known) => satisfies(known, wanted));
  if (!branch) throw new Error(`only ${VERSIONS.join(", ")} are fetched`);
  return branch;
}

async function fromDocker(wanted: Version): Promise<HaproxySource> {
  if (!(await dockerRuns())) throw new Error("no engine runs");
  const source = image(`haproxy:${knownBranch(wanted)}`);
  await ensureImage(source.name);
  return source;
}

async function fromDebian(wanted: Version): Promise<HaproxySource> {
  const branch = knownBranch(wanted);
  const source = await binary(await unpackFromDebian(DEBIAN_SUITES[branch], "haproxy"));
  // A suite that is not released yet moves on to newer branches.
  if (!satisfies(source.branch, wanted)) {
    console.warn(`Debian ${DEBIAN_SUITES[branch]} has HAProxy ${source.branch}, not ${wanted}.`);
  }
  return source;
}

async function search(wanted: Version): Promise<HaproxySource> {
  const named = (await fromEnvironment()).find(({ branch }) => satisfies(branch, wanted));
  if (named) return named;

  const places = { PATH: fromPath, Docker: fromDocker, "Debian's packages": fromDebian };
  const reasons: string[] = [];
  for (const [place, look] of Object.entries(places)) {
    try {
      return await look(wanted);
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      reasons.push(`  ${place}: ${code === "ENOENT" ? "not found" : message.trim()}`);
    }
  }
  throw new Error(
    `Found no HAProxy ${wanted}.\n${reasons.join("\n")}\n` +
      "Install it (apt-get install haproxy, brew install haproxy), start Docker, or set HAPROXY " +
      `to the paths of your binaries, separated by "${delimiter}".`,
  );
}

const found = new Map<Version, Promise<HaproxySource>>();

export function findHaproxy(wanted: Version = "2.6+"): Promise<HaproxySource> {
  const source = found.get(wanted) ?? search(wanted);
  found.set(wanted, source);
  return source;
}
