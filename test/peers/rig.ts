// A network with recorders behind it, and hand-driven peers to talk to it.
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import type { PeerSetting } from "../../src/config/settings.js";
import { Network } from "../../src/peers/network.js";
import type { PeerOutput } from "../../src/protocol/peer.js";
import type { Notice } from "../../src/sync/notice.js";
import { latin1, Recorder } from "../protocol/wire.js";
import { freePort, Haproxy, HOST, type Scope, type Version } from "../support/index.js";

export class Rig {
  readonly notices: Notice[] = [];
  /** One for each connection that was established, in order. */
  readonly peers: Recorder[] = [];
  hasRoom = true;
  onWork = () => {};
  port = 0;

  static async start(scope: Scope, peers: PeerSetting[] = [], port?: number): Promise<Rig> {
    const rig = new Rig();
    const network = new Network(
      { name: "stickd", peers, allow: [], maxConnections: 4096 },
      rig,
      (each) => rig.notices.push(each),
    );
    scope.addLog("network", () => rig.notices.map((each) => JSON.stringify(each)).join("\n"));
    rig.port = port ?? (await freePort());
    await network.start({ host: HOST, port: rig.port });
    scope.defer(() => network.stop());
    return rig;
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
  static async call(scope: Scope, port: number, caller = "lb1 1", called = "stickd") {
    const peer = new FakePeer(scope, connect(port, HOST));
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
