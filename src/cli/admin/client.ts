/** Finds the running stickd's socket, and asks it one thing. */
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { basename, dirname, resolve } from "node:path";
import { Option, type Command } from "commander";
import { Channel, SOCKET_NAME, type Frame } from "../../admin/socket/channel.js";
import { CommandError } from "../../admin/tables/errors.js";
import { defaultDataDir, SERVICE_DATA_DIR } from "../../config/data-dir.js";
import { openSocketFolder } from "../../storage/socket-folder.js";

/** stickd sends something every second, however long a command takes. */
const PATIENCE_MS = 15_000;

/** stickd cannot be reached, or went away. */
export class SocketError extends Error {
  override name = "SocketError";
}

export interface SocketFlags {
  readonly dataDir?: string;
  readonly socket?: string;
}

export function addSocketOptions(command: Command): Command {
  return command
    .option(
      "--data-dir <dir>",
      `the running stickd's data folder (default: as for serve, then ${SERVICE_DATA_DIR})`,
    )
    .addOption(new Option("--socket <path>", "its admin socket").conflicts("dataDir"));
}

interface Place {
  readonly path: string;
  /** The setting that it comes from. */
  readonly source: string;
}

function socketIn(folder: string, source: string): Place {
  return { path: resolve(folder, SOCKET_NAME), source };
}

/** Follows `serve`. Only when nothing names a folder is there a second place to try. */
async function locate(
  { socket, dataDir }: SocketFlags,
  env: NodeJS.ProcessEnv,
  serviceDir: string,
): Promise<Place[]> {
  if (socket !== undefined) return [{ path: resolve(socket), source: "from --socket" }];
  if (dataDir !== undefined) return [socketIn(dataDir, "from --data-dir")];
  const fromEnv = env.STICKD_DATA_DIR?.trim();
  if (fromEnv) return [socketIn(fromEnv, "from STICKD_DATA_DIR")];
  const file = env.STICKD_CONFIG?.trim();
  if (file) {
    const { yamlSource } = await import("../../config/yaml-file.js");
    const fromFile = (await yamlSource(file)).values.dataDir;
    if (fromFile) return [socketIn(fromFile, `from data-dir in ${file}`)];
  }
  const usual = socketIn(defaultDataDir(env), "the default");
  return env.STATE_DIRECTORY ? [usual] : [usual, socketIn(serviceDir, "the system service's")];
}

async function dial(path: string): Promise<Socket> {
  const folder = await openSocketFolder(dirname(path));
  const socket = connect(folder.pathOf(basename(path)));
  await once(socket, "connect").finally(() => folder.close());
  return socket;
}

/** Passes over a place only if nothing listens there, so a fault never leads to another stickd. */
export async function findStickd(
  flags: SocketFlags,
  env: NodeJS.ProcessEnv,
  serviceDir: string,
): Promise<{ socket: Socket; path: string }> {
  const empty: string[] = [];
  const absence = (): string => `no stickd is running at ${empty.join(" or ")}`;
  for (const { path, source } of await locate(flags, env, serviceDir)) {
    const where = `${path} (${source})`;
    try {
      return { socket: await dial(path), path };
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      if (code !== "ENOENT" && code !== "ECONNREFUSED") {
        const problem =
          code === "EACCES"
            ? `not allowed to use ${where}: run this as stickd's user, or as root`
            : `cannot connect to ${where}: ${code ?? message}`;
        throw new SocketError(empty.length > 0 ? `${absence()}; ${problem}` : problem);
      }
      empty.push(where);
    }
  }
  throw new SocketError(`${absence()}: start one, or name its --data-dir`);
}

async function feed(channel: Channel, input: AsyncIterable<unknown>): Promise<void> {
  for await (const data of input) {
    await channel.send({ data });
    if (!channel.isOpen) return;
  }
  await channel.send({ end: true });
}

function parseFrame(line: string | undefined): Frame | undefined {
  try {
    return line === undefined ? undefined : { ...(JSON.parse(line || "{}") as Frame) };
  } catch {
    return undefined;
  }
}

/**
 * Yields what the command's `Handler` yields, and gives it the items of `input` meanwhile. Each
 * side goes only as fast as the other takes. An item is any JSON value of up to `MAX_REQUEST_LENGTH`.
 * If `input` throws, so does this, and the handler sees its input cut short.
 */
export async function* ask<T>(
  flags: SocketFlags,
  command: string,
  args: unknown,
  input?: AsyncIterable<unknown>,
): AsyncGenerator<T, void> {
  const { socket, path } = await findStickd(flags, process.env, SERVICE_DATA_DIR);
  const channel = new Channel(socket);
  const failures: Error[] = [];
  try {
    await channel.send({ command, args });
    if (input) {
      feed(channel, input).catch((error: unknown) => {
        failures.push(error as Error);
        socket.destroy();
      });
    }
    for (;;) {
      const frame = parseFrame(await channel.read(PATIENCE_MS));
      if (failures.length > 0) throw failures[0];
      if (!frame) throw new SocketError(`stickd at ${path} stopped answering before it was done`);
      if (frame.error) throw new CommandError(frame.error.code, frame.error.message);
      if (frame.end) return;
      if ("data" in frame) yield frame.data as T;
    }
  } finally {
    socket.destroy();
  }
}
