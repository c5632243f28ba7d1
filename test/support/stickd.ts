// One `stickd serve` process, with ports and a data folder that stay the same across restarts.
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { favour, spawnChild, type Child, type Exit } from "./child.js";
import { httpGet, type Response } from "./http.js";
import { freePort, HOST } from "./ports.js";
import { GiveUp, type Scope } from "./scope.js";

export const STICKD_MAIN = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

export interface StickdOptions {
  name?: string;
  /** Flags in addition to `--name`, `--bind`, `--http` and `--data-dir`. */
  args?: string[];
  env?: Record<string, string>;
  /** The command of another build, such as `releaseMain()`. */
  main?: string;
}

export interface LogLine {
  msg: string;
  code?: string;
  [field: string]: unknown;
}

export class Stickd {
  readonly name: string;
  args: string[];
  /** The command that the next start runs. */
  main: string;
  /** Everything that it has printed, across restarts. */
  output = "";
  readonly #env: NodeJS.ProcessEnv;
  #child?: Child;

  private constructor(
    private readonly scope: Scope,
    readonly ports: Record<"peer" | "http", number>,
    readonly dataDir: string,
    options: StickdOptions,
  ) {
    this.name = options.name ?? "stickd";
    this.args = options.args ?? [];
    this.main = options.main ?? STICKD_MAIN;
    // Settings in the developer's shell must not change a scenario.
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("STICKD_"));
    this.#env = { ...Object.fromEntries(inherited), ...options.env };
    scope.addLog(this.name, () => this.output);
  }

  /** Reserves the ports and starts nothing. */
  static async create(scope: Scope, options: StickdOptions = {}): Promise<Stickd> {
    const ports = { peer: await freePort(), http: await freePort() };
    return new Stickd(scope, ports, await scope.tempDir(), options);
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** The JSON lines of the log so far. */
  get logs(): LogLine[] {
    const complete = this.output.split("\n").slice(0, -1);
    return complete.filter((line) => line.startsWith("{")).map((line) => JSON.parse(line));
  }

  /** Resolves once /readyz answers 200. `args` replace the extra flags from now on. */
  async start(args = this.args): Promise<void> {
    if (this.#child?.alive) throw new Error(`${this.name} is already started`);
    if (!existsSync(this.main)) throw new Error(`${this.main} is missing: npm run build`);
    this.args = args;
    const argv = [
      ...[this.main, "serve", "--name", this.name, "--data-dir", this.dataDir],
      ...["--bind", `${HOST}:${this.ports.peer}`, "--http", `${HOST}:${this.ports.http}`],
      ...args,
    ];
    const child = spawnChild(process.execPath, argv, (text) => (this.output += text), this.#env);
    this.#child = child;
    this.scope.defer(() => child.kill());
    await this.scope.waitFor(async () => {
      if (!child.alive) throw new GiveUp(`${this.name} exited with ${await child.exited}`);
      return (await this.get("/readyz")).status;
    }, 200);
    favour(child);
  }

  /** Sends the signal, waits for the process to end and tells how it did. */
  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<Exit> {
    const child = this.#child;
    if (!child) throw new Error(`${this.name} was never started`);
    child.signal(signal);
    await this.scope.waitFor(() => child.alive, false);
    return child.exited;
  }

  async kill(): Promise<void> {
    await this.#child?.kill();
  }

  /** A clean stop and a start. For a crash, use `kill` and `start`. */
  async restart(args = this.args): Promise<void> {
    await this.stop();
    await this.start(args);
  }

  get(path: string, headers?: Record<string, string>): Promise<Response> {
    return httpGet(this.ports.http, { path, headers });
  }
}
