// What no HAProxy sends, as bytes: for each limit of a connection, a stream that passes it.
import { connect } from "node:net";
import { definitionBody } from "../../src/protocol/definition-codec.js";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { DEFINE } from "../../src/protocol/messages.js";
import { frame, hex, latin1, table, varint } from "../protocol/wire.js";
import { HOST } from "./ports.js";

export const RESYNC = hex("0000");
export const FINISHED = hex("0001");
export const ARRAYS = "gpt(100) gpc(100) gpc_rate(100,1000)";

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

export function define(tableId: number, definition: TableDefinition): Buffer {
  return frame(DEFINE, definitionBody(tableId, definition));
}

export const plain = (name: string, store = "gpc0") => table(name, "ip", 4, store);

/** By the code that ends the connection. */
export const PAST_LIMITS: [code: string, frames: (prefix: string) => Buffer[]][] = [
  ["FRAME_TOO_LARGE", () => [hex("0a80"), varint(256 * 1024)]],
  ["BAD_DEFINITION", (prefix) => [define(1, plain(prefix, "gpc(101)"))]],
  ["BAD_DEFINITION", () => [define(1, plain("n".repeat(1025)))]],
  ["TOO_MANY_TABLES", (prefix) => times(4097, (i) => define(i + 1, plain(`${prefix}.${i}`)))],
  [
    "TOO_MANY_TABLES",
    (prefix) => [FINISHED, ...times(4097, (i) => define(1, plain(`${prefix}.${i}`)))],
  ],
  [
    "TOO_MANY_TABLES",
    (prefix) => [FINISHED, ...times(4097, (i) => define(1, plain(prefix, `gpc0_rate(${i + 1})`)))],
  ],
  [
    "TOO_MANY_VALUES",
    (prefix) => times(219, (i) => define(i + 1, plain(`${prefix}.${i}.local`, ARRAYS))),
  ],
  ["TOO_MANY_RESYNCS", () => times(31, () => Buffer.concat([RESYNC, FINISHED]))],
];

/** Says hello, sends the frames and hangs up. Resolves when stickd has hung up too. */
export function visit(port: number, name: string, frames: Buffer[]): Promise<void> {
  const bytes = Buffer.concat([latin1(`HAProxyS 2.1\nstickd\n${name} 1 1\n`), ...frames]);
  return new Promise((resolve) => {
    const socket = connect({ port, host: HOST });
    socket.on("error", () => {}).on("close", () => resolve());
    socket.resume().end(bytes);
  });
}
