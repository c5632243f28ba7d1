// Follows a page as its reader would, with loopback addresses in place of the page's.
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { runStickd } from "../cli/run.js";
import { blocks, commands, merged, patched, sections, under } from "../support/docs.js";
import type { Config } from "../support/haproxy.js";
import { createFleet, HOST, type Fleet, type Haproxy, type Scope } from "../support/index.js";
import type { FleetOptions } from "../support/fleet.js";

const PAGE = "docs/recipes.md";
const PAGE_CLIENT = "192.0.2.1";

const BASE = under(PAGE, "The base file");

/** A recipe's text, and its lines added to the base file. Its own `peer` lines replace the base's. */
export function recipe(heading: string): { text: string; file: string } {
  const text = under(PAGE, heading);
  const [[base], [lines]] = [blocks(BASE, "haproxy"), blocks(text, "haproxy")];
  const hasPeers = /^ +peer /m.test(lines);
  return { text, file: merged(hasPeers ? base.replace(/^ +peer .*/gm, "") : base, lines) };
}

/** An application server that answers with its name, and with 404 for /missing. */
async function startApp(scope: Scope, name: string): Promise<[string, number]> {
  const server = createServer(({ url }, response) => {
    response.writeHead(url === "/missing" ? 404 : 200).end(name);
  });
  await once(server.listen(0, HOST), "listening");
  scope.defer(() => server.close().closeAllConnections());
  return [name, (server.address() as AddressInfo).port];
}

export class Reader {
  private constructor(
    private readonly scope: Scope,
    readonly fleet: Fleet,
    private file: string,
    private readonly ports: Map<string, number>,
  ) {
    for (const node of fleet.nodes) node.config = this.configOf(node);
  }

  /** Gives every node the file, which is written for lb1, and starts nothing. */
  static async create(scope: Scope, file: string, options: FleetOptions): Promise<Reader> {
    const fleet = await createFleet(scope, options);
    const ports = new Map([
      ...[...fleet.nodes, ...fleet.sidecars].map(({ name, ports }) => [name, ports.peer] as const),
      ...(await Promise.all(["app1", "app2"].map((name) => startApp(scope, name)))),
    ]);
    return new Reader(scope, fleet, file, ports);
  }

  /** Starts stickd by the `serve` command in `text`, and then the nodes. */
  static async start(scope: Scope, file: string, nodes: FleetOptions["nodes"], text = BASE) {
    const reader = await Reader.create(scope, file, { nodes });
    await reader.command(commands(text).find(([first]) => first === "serve")!);
    await reader.fleet.each((node) => node.start());
    await reader.fleet.connected();
    return reader;
  }

  /** Runs the text's `stickd` commands, which must succeed, and gives what each printed. */
  async run(text: string): Promise<string[]> {
    const printed: string[] = [];
    for (const words of commands(text)) printed.push(await this.command(words));
    expect(printed).not.toEqual([]);
    return printed;
  }

  async command(words: string[]): Promise<string> {
    const { stickd } = this.fleet;
    if (words[0] === "serve") {
      const flags = words.slice(1).join(" ");
      const local = flags.replace(/--(bind|data-dir) \S+/g, "").replace(/(?<=--allow )\S+/, HOST);
      if (stickd.pid !== undefined) await stickd.stop();
      await stickd.start(local.split(" ").filter(Boolean));
      return "";
    }
    const own = words.map((word) => (word === PAGE_CLIENT ? HOST : word));
    // The command hands such words to the socket, and a process for each would be slow.
    if (!words.some((word) => word.startsWith("-"))) {
      const answer = await operatorOf(stickd).say(own.join(" "));
      expect(answer).not.toMatch(/^error:/m);
      return answer;
    }
    const { exit, stdout, stderr } = await (words[0] === "check"
      ? this.check(words)
      : operatorOf(stickd).run(...own));
    expect({ exit, stdout, stderr }).toMatchObject({ exit: 0, stderr: "" });
    if (words[0] === "check") expect(stdout).not.toMatch(/: (warning|error) /);
    return stdout;
  }

  /** Makes the changes in the text's `diff` blocks. Each node takes them at its next `reload`. */
  edit(text: string): void {
    this.file = blocks(text, "diff").reduce(patched, this.file);
  }

  async reload(node: Haproxy): Promise<void> {
    await node.reload(this.configOf(node));
    await this.scope.waitFor(() => node.inSync());
  }

  private async check(words: string[]) {
    const dir = await this.scope.tempDir();
    await writeFile(join(dir, "haproxy.cfg"), this.file);
    return runStickd(words, dir);
  }

  /** The harness has its own `global`, `defaults` and `bind`, and a backend for a file with none. */
  private configOf({ name }: Haproxy): Config {
    const swapped = { lb1: name, [name]: "lb1" };
    const file = this.file
      .replace(/\blb\d\b/g, (written) => swapped[written] ?? written)
      .replace(/(?<=^ +(?:peer|server) +(\S+) +)\S+/gm, (_, of) => `${HOST}:${this.ports.get(of)}`)
      .replace(/^ +bind .*/m, "");
    const all = sections(file);
    const frontend = all.get("frontend web") ?? [];
    const routing = frontend.filter((line) => line.startsWith("default_backend "));
    return {
      localPeer: all.get("peers fleet")?.join("\n"),
      peers: "",
      rules: [
        ...frontend.filter((line) => !routing.includes(line)),
        ...routing.map((line) => line.replace("default_", "use_")),
      ].join("\n"),
      sections: [...all]
        .filter(([heading]) => heading.startsWith("backend "))
        .flat(2)
        .join("\n"),
    };
  }
}
