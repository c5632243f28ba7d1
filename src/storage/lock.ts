/**
 * Keeps a second stickd out of a data folder. The lock is a listening socket, so it ends with its
 * process however that ends, and no pid is involved.
 *
 * Each contender listens under a name of its own and then calls all the others. Of two that overlap,
 * at least one sees the other.
 */
import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { readdir, rm } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { openSocketFolder, type SocketFolder } from "./socket-folder.js";

const LOCK_NAME = /^lock-[0-9a-f]{12}$/;
/** Two that start together may see each other, and both step back. */
const TRIES = 8;

export interface Lock {
  release(): Promise<void>;
}

async function isListening(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, "connect");
    return true;
  } catch (error) {
    // A full backlog is a live process too.
    return !["ECONNREFUSED", "ENOENT", "ENOTSOCK"].includes(
      (error as NodeJS.ErrnoException).code ?? "",
    );
  } finally {
    socket.destroy();
  }
}

async function contend(folder: string, sockets: SocketFolder): Promise<Lock | undefined> {
  const own = `lock-${randomBytes(6).toString("hex")}`;
  const server = createServer((socket) => socket.destroy());
  await sockets.listen(server, own);
  const release = async (): Promise<void> => {
    await once(server.close(), "close");
  };
  try {
    const names = (await readdir(folder)).filter((name) => LOCK_NAME.test(name));
    let isAlone = names.includes(own);
    for (const name of names.filter((other) => other !== own)) {
      if (await isListening(sockets.pathOf(name))) isAlone = false;
      else await rm(join(folder, name), { force: true });
    }
    if (isAlone) return { release };
  } catch (error) {
    await release();
    throw error;
  }
  await release();
  return undefined;
}

/** Returns `undefined` if another stickd has the folder. */
export async function lockFolder(folder: string): Promise<Lock | undefined> {
  const sockets = await openSocketFolder(folder);
  let lock: Lock | undefined;
  try {
    for (let tries = 0; !lock && tries < TRIES; tries++) {
      if (tries > 0) await sleep(randomInt(10, 100));
      lock = await contend(folder, sockets);
    }
  } finally {
    if (!lock) await sockets.close();
  }
  const held = lock;
  return held && { release: () => held.release().then(() => sockets.close()) };
}
