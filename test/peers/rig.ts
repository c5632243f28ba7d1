// A network with recorders behind it, and hand-driven peers to talk to it.
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import type { PeerSetting } from "../../src/peers/options.js";
import { Network, type NetworkOptions } from "../../src/peers/network.js";
import type { PeerOutput } from "../../src/protocol/peer.js";
import type { Notice } from "../../src/notice.js";
import { latin1, Recorder } from "../protocol/wire.js";
import { freePort, Haproxy, HOST, type Scope, type Version } from "../support/index.js";

export class Rig {
  readonly notices: Notice[] = [];
  /** One for each connection that was established, in order. */
  readonly peers: Recorder[] = [];
  hasRoom = true;
  onWork = () => {};
  port = 0;
  network!: Network;
  options!: NetworkOptions;

  static start(scope: Scope, peers: PeerSetting[] = [], port?: number): Promise<Rig> {
    return Rig.with(scope, { peers }, HOST, port);
  }

  static async with(scope: Scope, options: Partial<NetworkOptions>, host = HOST, port?: number) {
    const rig = new Rig();
    rig.options = {
      name: "stickd",
      peers: [],
      nodeName: ["peer"],
      allow: [],
      maxConnections: 4096,
      maxDelayMs: 20,
      ...options,
    };
    rig.network = new Network(rig.options, rig, (each) => rig.notices.push(each));
    scope.addLog("network", () => rig.notices.map((each) => JSON.stringify(each)).join("\n"));
    rig.port = port ?? (await freePort());
    await rig.network.start({ host, port: rig.port });
    scope.defer(() => rig.network.stop());
    return rig;
  }

  reconfigure(changes: Partial<NetworkOptions>): void {
    this.network.reconfigure((this.options = { ...this.options, ...changes }));
  }

  /** Waits for the first notice of that code. */
  logged(scope: Scope, code: string): Promise<Notice> {
    return scope.waitFor(() => this.notices.find((notice) => notice.code === code)!);
  }

  get connected(): string[] {
    return this.network
      .status()
      .peers.flatMap(({ name, isConnected }) => (isConnected ? name : []));
  }

  get codes(): string[] {
    return this.notices.map(({ code }) => code);
  }

  connect(_name: string, _address: string, output: PeerOutput) {
    if (!this.hasRoom) return undefined;
    this.peers.push(new Recorder(output));
    return this.peers.at(-1);
  }

  work() {
    this.onWork();
    return Infinity;
  }
}

export class FakePeer {
  /** One character per byte. */
  received = "";
  isClosed = false;

  constructor(
    scope: Scope,
    readonly socket: Socket,
  ) {
    socket.on("data", (chunk) => (this.received += chunk.toString("latin1")));
    socket.on("error", () => {}).on("close", () => (this.isClosed = true));
    scope.defer(() => socket.destroy());
  }

  /** Resolves once the hello is answered, or the connection closed. */
  static call(scope: Scope, port: number, caller?: string, called?: string) {
    return FakePeer.greet(scope, connect(port, HOST), caller, called);
  }

  static async greet(scope: Scope, socket: Socket, caller = "lb1 1", called = "stickd") {
    const peer = new FakePeer(scope, socket);
    peer.socket.write(latin1(`HAProxyS 2.1\n${called}\n${caller} 1\n`));
    await scope.waitFor(() => peer.received !== "" || peer.isClosed);
    return peer;
  }

  /** `calls` fills as the port is dialled. */
  static async listen(scope: Scope) {
    const calls: FakePeer[] = [];
    const address = { host: HOST, port: await freePort() };
    const server = createServer((socket) => calls.push(new FakePeer(scope, socket)));
    await once(server.listen(address), "listening");
    scope.defer(() => server.close());
    const hello = (index: number) => scope.waitFor(() => calls[index].received);
    return { address, calls, hello };
  }
}

/** Starts an HAProxy named lb1 that dials `port`. */
export async function startNode(
  scope: Scope,
  port: number,
  version?: Version,
  tables = "table t type ip size 1k expire 1m store gpc0",
): Promise<Haproxy> {
  const node = await Haproxy.create(scope, "lb1", version);
  await node.start({ peers: `peer stickd ${HOST}:${port}`, tables });
  return node;
}
