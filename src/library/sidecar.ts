/** The sidecar, inside another program. */
import { CommandError } from "../admin/tables/errors.js";
import { formatAddress } from "../peers/address.js";
import * as internal from "../sidecar.js";
import { readOptions } from "./options.js";
import type { Sidecar, SidecarOptions } from "./types.js";

/** Resolves once nodes can connect. If it rejects, nothing is left open. */
export async function startSidecar({ onLog, ...options }: SidecarOptions): Promise<Sidecar> {
  const { settings, notify } = await readOptions(options, onLog);
  const sidecar = await internal.startSidecar(settings, notify);
  const { commands } = sidecar;
  return {
    address: formatAddress(sidecar.address),
    httpAddress: formatAddress(sidecar.httpAddress),
    get(table, key) {
      try {
        return commands.key(table, key)?.data;
      } catch (error) {
        // No node has defined the table yet.
        if (error instanceof CommandError && error.code === "NOT_FOUND") return undefined;
        throw error;
      }
    },
    set: async (table, key, data, ttlMs) => (await commands.set(table, key, data, ttlMs)).pending,
    async clear(table, key) {
      // A key that is missing by mistake would clear the whole table.
      if (typeof key !== "string") throw new TypeError("clear takes a table and a key");
      return (await commands.clear(table, key)).pending;
    },
    stop: () => sidecar.stop(),
  };
}
