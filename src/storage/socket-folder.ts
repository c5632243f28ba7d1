/** Unix sockets in a folder whose path may be too long for a socket address. */
import { once } from "node:events";
import { chmod, open } from "node:fs/promises";
import type { Server } from "node:net";
import { join } from "node:path";

/** An address holds 104 bytes on the BSDs, and Node cuts a longer one short without a word. */
const MAX_FOLDER_BYTES = 80;

export interface SocketFolder {
  /** For names of up to 20 bytes. Valid until `close`. */
  pathOf(name: string): string;
  /** The socket is private to the user. Closing the server removes it. */
  listen(server: Server, name: string): Promise<void>;
  close(): Promise<void>;
}

export async function openSocketFolder(folder: string): Promise<SocketFolder> {
  const isLong = Buffer.byteLength(folder) > MAX_FOLDER_BYTES;
  if (isLong && process.platform !== "linux") {
    throw new Error(`its path is over ${MAX_FOLDER_BYTES} bytes, too long for a socket`);
  }
  const handle = isLong ? await open(folder, "r") : undefined;
  const pathOf = (name: string): string =>
    join(handle ? `/proc/self/fd/${handle.fd}` : folder, name);
  return {
    pathOf,
    async listen(server, name) {
      await once(server.listen(pathOf(name)), "listening");
      await chmod(pathOf(name), 0o600).catch((error: unknown) => {
        server.close();
        throw error;
      });
    },
    close: async () => handle?.close(),
  };
}
