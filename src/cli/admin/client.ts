/** Finds the running stickd's socket, and asks it one thing. */
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { basename, dirname, resolve } from "node:path";
import { Option, type Command } from "commander";
import { Channel, SOCKET_NAME, type Frame } from "../../admin/socket/channel.js";
import { CommandError } from "../../admin/tables/errors.js";
import { defaultDataDir } from "../../config/data-dir.js";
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
    .option("--data-dir <dir>", "the running stickd's data folder (default: as for serve)")
    .addOption(new Option("--socket <path>", "its admin socket").conflicts("dataDir"));
}

/** Follows `serve`, and says which setting it went by. */
async function locate({ socket, dataDir }: SocketFlags): Promise<[path: string, source: string]> {
  if (socket !== undefined) return [resolve(socket), "from --socket"];
  if (dataDir !== undefined) return [resolve(dataDir, SOCKET_NAME), "from --data-dir"];
  const fromEnv = process.env.STICKD_DATA_DIR?.trim();
  if (fromEnv) return [resolve(fromEnv, SOCKET_NAME), "from STICKD_DATA_DIR"];
  const file = process.env.STICKD_CONFIG?.trim();
  if (file) {
    const { yamlSource } = await import("../../config/yaml-file.js");
    const fromFile = (await yamlSource(file)).values.dataDir;
    if (fromFile) return [resolve(fromFile, SOCKET_NAME), `from data-dir in ${file}`];
  }
  return [resolve(defaultDataDir(process.env), SOCKET_NAME), "the default"];
}

async function dial(path: string, source: string): Promise<Socket> {
  try {
    const folder = await openSocketFolder(dirname(path));
    const socket = connect(folder.pathOf(basename(path)));
    await once(socket, "connect").finally(() => folder.close());
    return socket;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const where = `${path} (${source})`;
    if (code === "EACCES")
      throw new SocketError(`not allowed to use ${where}: run this as stickd's user, or as root`);
    if (code === "ENOENT" || code === "ECONNREFUSED") {
      throw new SocketError(`no stickd is running at ${where}: start one, or name its --data-dir`);
    }
    throw new SocketError(`cannot connect to ${where}: ${code ?? message}`);
  }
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
  const [path, source] = await locate(flags);
  const socket = await dial(path, source);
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
