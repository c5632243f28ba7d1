// Runs a server in a process group of its own, which cannot outlive this process.
import { spawn } from "node:child_process";
import { setPriority } from "node:os";

/** The exit code, or the signal that ended the process. */
export type Exit = number | NodeJS.Signals;

/** What a process and a container have in common. */
export interface Running {
  readonly alive: boolean;
  /** SIGKILL for the server and all its children. Resolves once they are gone. */
  kill(): Promise<void>;
}

export interface Child extends Running {
  readonly pid: number | undefined;
  readonly exited: Promise<Exit>;
  signal(signal: NodeJS.Signals): void;
}

/** Kills the group when its standard input closes, which it does however this process ends. */
function spawnReaper(group: number) {
  const script = 'read -r _; kill -s KILL -- "-$0"';
  return spawn("sh", ["-c", script, String(group)], {
    detached: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
}

/**
 * Peers date entries by when they read them, and the other tests can keep a server waiting for a
 * core for seconds. So servers go first, where that is allowed.
 */
export function favour(child: Child): Child {
  try {
    if (child.pid !== undefined && process.env.VITEST) setPriority(child.pid, -10);
  } catch {
    // Only root may.
  }
  return child;
}

export function spawnChild(
  command: string,
  args: string[],
  onOutput: (text: string) => void,
  env: NodeJS.ProcessEnv = process.env,
): Child {
  const child = spawn(command, args, { detached: true, env, stdio: ["ignore", "pipe", "pipe"] });
  const reaper = child.pid === undefined ? undefined : spawnReaper(child.pid);
  child.stdout.setEncoding("utf8").on("data", onOutput);
  child.stderr.setEncoding("utf8").on("data", onOutput);
  child.on("error", (error) => onOutput(`${error.message}\n`));

  let alive = true;
  // "close" waits for the output pipes, and so for the children that inherited them.
  const exited = new Promise<Exit>((resolve) => {
    child.on("close", (code, signal) => {
      alive = false;
      reaper?.kill("SIGKILL");
      resolve(signal ?? code ?? 0);
    });
  });
  return {
    pid: child.pid,
    exited,
    get alive() {
      return alive;
    },
    signal: (signal) => void child.kill(signal),
    async kill() {
      try {
        if (alive && child.pid !== undefined) process.kill(-child.pid, "SIGKILL");
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
      }
      await exited;
    },
  };
}
