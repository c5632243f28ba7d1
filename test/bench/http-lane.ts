// A kept-alive HTTP connection that costs the benchmark next to nothing per request.
import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { HOST } from "../support/ports.js";
import type { Scope } from "../support/scope.js";

export interface Lane {
  /** Requests may be sent without waiting; the answers come in order. Resolves to the status. */
  get(path: string): Promise<number>;
}

/** For answers without a body. */
export async function openLane(scope: Scope, port: number): Promise<Lane> {
  const socket = connect({ port, host: HOST, noDelay: true });
  scope.defer(() => socket.destroy());
  await once(socket, "connect");
  const waiting: ((status: number) => void)[] = [];
  let rest = "";
  let unsent = "";
  socket.on("data", (chunk) => {
    const heads = (rest + chunk.toString("latin1")).split("\r\n\r\n");
    rest = heads.pop()!;
    for (const head of heads) waiting.shift()!(Number(head.slice(9, 12)));
  });
  const flush = () => {
    socket.write(unsent);
    unsent = "";
  };
  return {
    get(path) {
      if (unsent === "") queueMicrotask(flush);
      unsent += `GET ${path} HTTP/1.1\r\nhost: bench\r\n\r\n`;
      return new Promise((resolve) => waiting.push(resolve));
    },
  };
}

/** Calls `act` at an even pace, in steps of a millisecond, for as long as it returns true. */
export async function paced(perSecond: number, act: (index: number) => boolean): Promise<void> {
  const startMs = performance.now();
  for (let index = 0; ; await sleep(1)) {
    for (const due = ((performance.now() - startMs) * perSecond) / 1000; index < due; index++) {
      if (!act(index)) return;
    }
  }
}
