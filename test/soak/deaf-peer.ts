// A node that lists its tables, keeps sending heartbeats, and never reads a byte.
import { connect, type Socket } from "node:net";
import { definitionBody } from "../../src/protocol/definition-codec.js";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { DEFINE } from "../../src/protocol/messages.js";
import { frame } from "../protocol/wire.js";
import { HOST } from "../support/ports.js";
import type { Scope } from "../support/scope.js";

const FINISHED = Buffer.of(0, 1);
const HEARTBEAT = Buffer.of(0, 4);

export function startDeafPeer(scope: Scope, port: number, tables: TableDefinition[]): void {
  let socket: Socket | undefined;
  const timer = setInterval(() => {
    if (socket && !socket.destroyed) return void socket.write(HEARTBEAT);
    socket = connect({ port, host: HOST })
      .on("error", () => {})
      .pause();
    socket.write("HAProxyS 2.1\nstickd\ndeaf 1 0\n");
    tables.forEach((table, index) =>
      socket!.write(frame(DEFINE, definitionBody(index + 1, table))),
    );
    socket.write(FINISHED);
  }, 1000);
  scope.defer(() => {
    clearInterval(timer);
    socket?.destroy();
  });
}
