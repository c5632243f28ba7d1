/** What can keep stickd from starting, put in one line for the operator. */
import { once } from "node:events";
import { access, constants, mkdir } from "node:fs/promises";
import type { AddressInfo, Server } from "node:net";
import { getSystemErrorMap } from "node:util";
import { formatAddress, type Address } from "./peers/address.js";
import type { Notify } from "./notice.js";

export class StartupError extends Error {
  override name = "StartupError";
}

export function startupError(what: string, cause: unknown): StartupError {
  const { errno, message } = cause as NodeJS.ErrnoException;
  const why = getSystemErrorMap().get(errno ?? 0)?.[1] ?? message;
  return new StartupError(`${what}: ${why}`, { cause });
}

/** Returns the address in use, which differs for port 0. `flag` is the setting that gave it. */
export async function listen(
  server: Server,
  wanted: Address,
  flag: string,
  notify: Notify,
): Promise<Address> {
  try {
    await once(server.listen(wanted.port, wanted.host), "listening");
  } catch (error) {
    throw startupError(`cannot listen on ${formatAddress(wanted)} (${flag})`, error);
  }
  const { address: host, port } = server.address() as AddressInfo;
  // A failed accept, as when descriptors run out, leaves the server listening.
  server.on("error", (error) => {
    const fields = { address: formatAddress({ host, port }), error: error.message };
    notify({ level: "warn", code: "ACCEPT_FAILED", message: "cannot accept a caller", fields });
  });
  return { host, port };
}

/** A new folder is private to the user, since keys are addresses and tokens. */
export async function prepareDataDir(path: string): Promise<void> {
  try {
    await mkdir(path, { recursive: true, mode: 0o700 });
    await access(path, constants.R_OK | constants.W_OK | constants.X_OK);
  } catch (error) {
    throw startupError(`cannot use the folder ${path} (--data-dir)`, error);
  }
}
