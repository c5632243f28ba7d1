// Runs a command to its end, as a user would.
import { execFile } from "node:child_process";
import { STICKD_MAIN } from "../support/stickd.js";

export function runProgram(program: string, args: string[], cwd?: string) {
  // Settings in the developer's shell must not change a result.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("STICKD_"));
  const options = { cwd, env: Object.fromEntries(inherited), timeout: 60_000 };
  return new Promise<{ exit: unknown; stdout: string; stderr: string }>((resolve) => {
    execFile(program, args, options, (error, stdout, stderr) =>
      resolve({ exit: error ? error.code : 0, stdout, stderr }),
    );
  });
}

export function runStickd(args: string[], cwd?: string) {
  return runProgram(process.execPath, [STICKD_MAIN, ...args], cwd);
}
