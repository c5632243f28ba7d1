// Names that are slow, stuck or moving, for the processes that are given `env`.
import { execFile } from "node:child_process";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Scope } from "./scope.js";

const PRELOAD = new URL("mock-resolver.js", import.meta.url);

/** Without an address, the name is not found. */
export interface MockAnswer {
  address?: string;
  delayMs?: number;
  isStuck?: boolean;
}

export class MockResolver {
  readonly env: Record<string, string>;

  private constructor(private readonly dir: string) {
    this.env = { MOCK_RESOLVER: dir, NODE_OPTIONS: `--import ${PRELOAD.href}` };
  }

  /** A name's answers are given in order, and the last one from then on. */
  static async create(scope: Scope, names: Record<string, MockAnswer[]>): Promise<MockResolver> {
    const dir = await scope.tempDir();
    await writeFile(join(dir, "names.json"), JSON.stringify(names));
    await writeFile(join(dir, "asked"), "");
    await promisify(execFile)("mkfifo", [join(dir, "pipe")]);
    return new MockResolver(dir);
  }

  /** For the look-up helpers that this process starts from now on. */
  useHere(scope: Scope): void {
    const before = Object.keys(this.env).map((name) => [name, process.env[name]] as const);
    Object.assign(process.env, this.env);
    scope.defer(() => {
      for (const [name, value] of before) {
        if (value === undefined) Reflect.deleteProperty(process.env, name);
        else process.env[name] = value;
      }
    });
  }

  /** Every look-up so far, and the process that made it. */
  async asked(): Promise<{ name: string; pid: number }[]> {
    const lines = (await readFile(join(this.dir, "asked"), "utf8")).split("\n").slice(0, -1);
    return lines.map((line) => line.split(" ")).map(([name, pid]) => ({ name, pid: Number(pid) }));
  }
}
