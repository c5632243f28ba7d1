// Finds a program of which any version serves: in the variable of its name (PROMTOOL, REDIS_SERVER),
// else on PATH, else in Debian's packages.
import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const UNPACK_SCRIPT = fileURLToPath(new URL("debian-package.sh", import.meta.url));
const SUITE = "bookworm";

const run = promisify(execFile);

/** Returns the program's path in the cache. */
export async function unpackFromDebian(suite: string, debianPackage: string, program = "") {
  const { stdout } = await run("bash", [UNPACK_SCRIPT, suite, debianPackage, program]);
  return stdout.trim();
}

export async function findProgram(program: string, debianPackage = program): Promise<string> {
  const variable = program.toUpperCase().replaceAll("-", "_");
  const named = process.env[variable];
  const places = named
    ? { [`${variable}=${named}`]: () => named }
    : {
        PATH: () => program,
        "Debian's packages": () => unpackFromDebian(SUITE, debianPackage, program),
      };
  const reasons: string[] = [];
  for (const [place, look] of Object.entries(places)) {
    try {
      const path = await look();
      await run(path, ["--version"]);
      return path;
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      reasons.push(`  ${place}: ${code === "ENOENT" ? "not found" : message.trim()}`);
    }
  }
  throw new Error(
    `Found no ${program}.\n${reasons.join("\n")}\n` +
      `Install it (apt-get install ${debianPackage}), or set ${variable} to its path.`,
  );
}
