// One HAProxy node, as a process or a container, with ports that stay the same across restarts.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { favour, spawnChild, type Running } from "./child.js";
import { startContainer } from "./container.js";
import { findHaproxy, type HaproxySource, type Version } from "./find-haproxy.js";
import { httpGet, type RequestOptions, type Response } from "./http.js";
import type { Link } from "./link.js";
import { freePort, HOST } from "./ports.js";
import { parseTable, sendCommand, type Entry } from "./runtime-api.js";
import { GiveUp, type Scope } from "./scope.js";

/** Pieces of haproxy.cfg. */
export interface Config {
  /** Lines for `global`. */
  global?: string;
  /** Lines for `peers fleet`, in addition to the node's own `peer` line. */
  peers?: string;
  /** `table` lines for `peers fleet`. */
  tables?: string;
  /** Lines for the frontend, which answers 200 to what they let through. */
  rules?: string;
  /** Whole sections, such as backends. */
  sections?: string;
  /** The name of the peers section, instead of `fleet`. */
  peersName?: string;
  /** Replaces the node's own `peer` line, for the `bind` and `server` form that TLS needs. */
  localPeer?: string;
  /** The whole file, in place of the pieces. It must use the node's ports. */
  file?: string;
}

type Ports = Record<"http" | "peer" | "runtime" | "master", number>;

// Both bits are set once a process has learned from its predecessor and a peer, or given up on them.
const RESYNC_FINISHED = 0b11;

function render(name: string, ports: Ports, config: Config): string {
  if (config.file) return config.file;
  return `global
  localpeer ${name}
  maxconn 500
  stats socket ${HOST}:${ports.runtime} level admin
  ${config.global?.includes("nbthread") ? "" : "nbthread 1"}
  ${config.global ?? ""}
defaults
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
peers ${config.peersName ?? "fleet"}
  ${config.localPeer ?? `peer ${name} ${HOST}:${ports.peer}`}
  ${config.peers ?? ""}
  ${config.tables ?? ""}
frontend web
  bind ${HOST}:${ports.http}
  ${config.rules ?? ""}
  default_backend ok
backend ok
  http-request return status 200
${config.sections ?? ""}
`;
}

export class Haproxy {
  config: Config = {};
  /** Everything that the node has printed, across restarts. */
  output = "";
  /** The links to its sidecars, in a fleet that has them. */
  readonly links: Link[] = [];
  #running?: Promise<Running>;

  private constructor(
    private readonly scope: Scope,
    /** Its peer name. Change it only while the node is down, as when a pod is replaced. */
    public name: string,
    readonly source: HaproxySource,
    readonly ports: Ports,
    /** Holds haproxy.cfg. A container sees files put here under the same path. */
    readonly dir: string,
  ) {
    scope.addLog(`${name} (HAProxy ${source.branch})`, () => this.output);
  }

  /** Reserves the ports and starts nothing, so that peers can be told about each other first. */
  static async create(scope: Scope, name: string, version?: Version): Promise<Haproxy> {
    const source = await findHaproxy(version);
    const [http, peer, runtime, master] = await Promise.all(Array.from({ length: 4 }, freePort));
    return new Haproxy(scope, name, source, { http, peer, runtime, master }, await scope.tempDir());
  }

  get configFile(): string {
    return join(this.dir, "haproxy.cfg");
  }

  get link(): Link {
    if (this.links.length === 0) throw new Error(`${this.name} has no link: set the fleet's link`);
    return this.links[0];
  }

  /** Starts with empty tables. `changes` replace pieces of the configuration from now on. */
  async start(changes: Config = {}): Promise<void> {
    if (this.#running) throw new Error(`${this.name} is already started`);
    await this.#configure(changes);
    this.scope.defer(() => this.kill());
    const args = ["-W", "-db", "-S", `${HOST}:${this.ports.master}`, "-f", this.configFile];
    const record = (text: string) => void (this.output += text);
    this.#running =
      this.source.kind === "image"
        ? startContainer(this.source.name, ["haproxy", ...args], this.dir, record)
        : Promise.resolve(favour(spawnChild(this.source.name, args, record)));
    const running = await this.#running;
    await this.scope.waitFor(() => {
      if (!running.alive) throw new GiveUp(`${this.name} exited`);
      return this.workerPid();
    });
  }

  /** Resolves when the new process answers. It may not have learned the old one's tables yet. */
  async reload(changes: Config = {}): Promise<void> {
    await this.#configure(changes);
    const oldPid = await this.workerPid();
    // The master ignores SIGUSR2 while it starts; a command waits its turn.
    const before = await this.scope.waitFor(() => this.#reloads());
    await sendCommand(this.ports.master, "reload").catch(() => "2.6 drops the connection");
    const after = await this.scope.waitFor(
      () => this.#reloads(),
      ({ total }) => total > before.total,
    );
    if (after.failed > 0) throw new Error(`${this.name} failed to reload:\n${this.output}`);
    await this.scope.waitFor(async () => (await this.workerPid()) !== oldPid);
  }

  /** SIGKILL: the tables are lost. */
  async kill(): Promise<void> {
    const running = await this.#running?.catch(() => undefined);
    await running?.kill();
    this.#running = undefined;
  }

  async restart(changes: Config = {}): Promise<void> {
    await this.kill();
    await this.start(changes);
  }

  command(command: string): Promise<string> {
    return sendCommand(this.ports.runtime, command);
  }

  async workerPid(): Promise<number> {
    const pid = /^Pid: (\d+)$/m.exec(await this.command("show info"))?.[1];
    if (!pid) throw new Error(`${this.name} did not tell its pid`);
    return Number(pid);
  }

  /** `table` is `fleet/name` for a table of the peers section, else the proxy's name. */
  async table(table: string): Promise<Entry[]> {
    return parseTable(await this.command(`show table ${table}`));
  }

  async entry(table: string, key: string): Promise<Entry | undefined> {
    return (await this.table(table)).find((entry) => entry.key === key);
  }

  async value(table: string, key: string, field: string): Promise<number | string | undefined> {
    return (await this.entry(table, key))?.data[field];
  }

  /** `set table`, which HAProxy reports to its peers like any other change. */
  async set(table: string, key: string, data: Record<string, number | bigint>): Promise<void> {
    const fields = Object.entries(data).map(([field, value]) => `data.${field} ${value}`);
    const answer = await this.command(`set table ${table} key ${key} ${fields.join(" ")}`);
    if (answer.trim()) throw new Error(`"set table" answered: ${answer.trim()}`);
  }

  /** The status of a peer in `show peers`: "ESTA" while it is connected. */
  async peerStatus(peer: string): Promise<string | undefined> {
    const lines = (await this.command("show peers")).split("\n");
    return lines.find((line) => line.includes(` id=${peer}(`))?.match(/last_status=(\w+)/)?.[1];
  }

  /** Whether the process is done learning. Until then, a reload loses its tables. */
  async inSync(): Promise<boolean> {
    const flags = / flags=(0x[0-9a-f]+)/.exec(await this.command("show peers"))?.[1];
    return (Number(flags) & RESYNC_FINISHED) === RESYNC_FINISHED;
  }

  request(options?: RequestOptions): Promise<Response> {
    return httpGet(this.ports.http, options);
  }

  /** Sends requests one after another, and counts the responses by status. */
  async send(count: number, options?: RequestOptions): Promise<Record<number, number>> {
    const statuses: Record<number, number> = {};
    for (let sent = 0; sent < count; sent++) {
      const { status } = await this.request(options);
      statuses[status] = (statuses[status] ?? 0) + 1;
    }
    return statuses;
  }

  async #configure(changes: Config): Promise<void> {
    this.config = { ...this.config, ...changes };
    await writeFile(this.configFile, render(this.name, this.ports, this.config));
  }

  async #reloads(): Promise<{ total: number; failed: number }> {
    const answer = await sendCommand(this.ports.master, "show proc");
    const match = / master\s+(\d+) \[failed: (\d+)\]/.exec(answer);
    if (!match) throw new Error(`"show proc" answered: ${answer}`);
    return { total: Number(match[1]), failed: Number(match[2]) };
  }
}
