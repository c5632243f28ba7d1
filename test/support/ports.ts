// Hands out loopback ports that no other test file or run will be given.
//
// A process owns a block of ports by listening on the block's first one. The kernel grants that to
// one process only and takes it back on exit, so there is no lock file to go stale, and a port stays
// ours while the server that uses it restarts.
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer, type Server } from "node:net";

export const HOST = "127.0.0.1";

// Linux takes the source ports of outgoing connections from 32768 up.
const FIRST_PORT = 12_288;
const END_PORT = 32_768;
const BLOCK_SIZE = 32;
const BLOCKS = (END_PORT - FIRST_PORT) / BLOCK_SIZE;

async function tryListen(port: number): Promise<Server | undefined> {
  const server = createServer((socket) => socket.destroy()).listen(port, HOST);
  try {
    await once(server, "listening");
    return server.unref();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EADDRINUSE") return undefined;
    throw error;
  }
}

async function* ownedPorts(): AsyncGenerator<number, never> {
  const offset = randomInt(BLOCKS);
  for (let block = 0; block < BLOCKS; block++) {
    const guard = FIRST_PORT + ((offset + block) % BLOCKS) * BLOCK_SIZE;
    if (!(await tryListen(guard))) continue;
    for (let port = guard + 1; port < guard + BLOCK_SIZE; port++) {
      const probe = await tryListen(port);
      if (!probe) continue;
      await once(probe.close(), "close");
      yield port;
    }
  }
  throw new Error(`no free port between ${FIRST_PORT} and ${END_PORT}`);
}

const ports = ownedPorts();

export async function freePort(): Promise<number> {
  return (await ports.next()).value;
}
