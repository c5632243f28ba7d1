// A redis-server or Sentinel on loopback that keeps nothing, with a port that stays across restarts.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Redis } from "ioredis";
import { spawnChild, type Child } from "./child.js";
import { findProgram } from "./find-program.js";
import { freePort, HOST } from "./ports.js";
import { GiveUp, type Scope } from "./scope.js";

export interface RedisOptions {
  /** Lines of redis.conf. */
  config?: string;
  /** Its port speaks TLS only. */
  isTls?: boolean;
  isSentinel?: boolean;
}

let program: Promise<string> | undefined;

export class RedisServer {
  #output = "";
  #child?: Child;

  private constructor(
    private readonly scope: Scope,
    readonly port: number,
    private readonly options: RedisOptions,
  ) {
    scope.addLog(`redis ${port}`, () => this.#output);
  }

  /** Reserves the port and starts nothing. */
  static async create(scope: Scope, options: RedisOptions = {}): Promise<RedisServer> {
    return new RedisServer(scope, await freePort(), options);
  }

  static async start(scope: Scope, options: RedisOptions = {}): Promise<RedisServer> {
    const server = await RedisServer.create(scope, options);
    await server.start();
    return server;
  }

  get address(): string {
    return `${HOST}:${this.port}`;
  }

  get url(): string {
    return `redis://${this.address}`;
  }

  get pid(): number {
    return this.#child!.pid!;
  }

  async start(): Promise<void> {
    const { config = "", isTls, isSentinel } = this.options;
    const dir = await this.scope.tempDir();
    const file = join(dir, "redis.conf");
    const ports = isTls ? `port 0\ntls-port ${this.port}` : `port ${this.port}`;
    await writeFile(file, `bind ${HOST}\n${ports}\ndir ${dir}\nsave ""\n${config}\n`);
    const args = [file, ...(isSentinel ? ["--sentinel"] : [])];
    const path = await (program ??= findProgram("redis-server"));
    this.#output = "";
    const child = spawnChild(path, args, (text) => (this.#output += text));
    this.#child = child;
    this.scope.defer(() => child.kill());
    await this.scope.waitFor(() => {
      if (!child.alive) throw new GiveUp("redis-server exited");
      return /Ready to accept|\+monitor/.test(this.#output);
    });
  }

  async kill(): Promise<void> {
    await this.#child?.kill();
  }

  /** SIGSTOP freezes it with its connections open, and SIGCONT thaws it. */
  signal(signal: NodeJS.Signals): void {
    this.#child?.signal(signal);
  }

  /** One command, over a connection of its own, without TLS. */
  async call(command: string, ...args: (string | Buffer)[]): Promise<unknown> {
    const client = new Redis(this.port, HOST, { retryStrategy: null }).on("error", () => {});
    try {
      return await client.call(command, ...args);
    } finally {
      client.disconnect();
    }
  }
}
