/** The admin socket: text lines for people and scripts, JSON frames for the `stickd` command. */
import { once } from "node:events";
import { rm } from "node:fs/promises";
import { createServer, type Socket } from "node:net";
import { toWireText } from "../../protocol/text.js";
import { startupError } from "../../startup.js";
import { openSocketFolder } from "../../storage/socket-folder.js";
import type { Notify } from "../../notice.js";
import type { Commands } from "../commands.js";
import { limitNotice } from "../limits.js";
import { CommandError } from "../tables/errors.js";
import {
  asText,
  Channel,
  LineTooLongError,
  MAX_REQUEST_LENGTH,
  SOCKET_NAME,
  type Frame,
} from "./channel.js";
import { parseRequest, splitWords } from "./grammar.js";
import { readPayload, runWithList } from "./lists.js";
import { answer } from "./replies.js";
import { textOf } from "./text.js";

export const MAX_CONNECTIONS = 64;

/** For the request to arrive. */
const PATIENCE_MS = 30_000;
/** A script's further lines follow at once. A client that never hangs up is closed after this. */
const NEXT_LINE_MS = 100;
const LINGER_MS = 1000;
const PULSE_MS = 1000;

/**
 * One command of the JSON side. `args` and `input` are what the client gave to `ask`, unchecked.
 * `input` throws if the client goes away before its end. What is yielded is what `ask` yields.
 */
export type Handler = (args: unknown, input: AsyncIterable<unknown>) => AsyncIterable<unknown>;

type Handlers = ReadonlyMap<unknown, Handler>;

function parseObject(line: string): Record<string, unknown> {
  try {
    return { ...(JSON.parse(line) as object) };
  } catch {
    throw new CommandError("BAD_REQUEST", "the line is not JSON");
  }
}

async function* inputOf(channel: Channel): AsyncGenerator {
  for (;;) {
    const line = await channel.read();
    if (line === undefined) throw new CommandError("BAD_REQUEST", "the input was cut short");
    const frame: Frame = parseObject(line);
    if (frame.end) return;
    yield frame.data;
  }
}

async function serveFrames(channel: Channel, line: string, handlers: Handlers): Promise<void> {
  const { command, args } = parseObject(line);
  const handler = handlers.get(command);
  if (!handler) throw new CommandError("CONFLICT", "the running stickd does not have this command");
  for await (const data of handler(args, inputOf(channel))) {
    await channel.send({ data });
    if (!channel.isOpen) return;
  }
  await channel.send({ end: true });
}

/** As with HAProxy, an empty line ends each answer. The first error ends the connection. */
async function serveText(channel: Channel, first: string, commands: Commands): Promise<void> {
  let line: string | undefined = first;
  for (; line !== undefined; line = await channel.read(NEXT_LINE_MS)) {
    const words = splitWords(line);
    if (words.length === 0) continue;
    const keys = await readPayload(channel, words);
    for await (const reply of answer(commands, parseRequest(words), "socket", keys && { keys })) {
      // Even an empty write finds out that the client has gone.
      await channel.write(
        textOf(reply)
          .map((text) => `${text}\n`)
          .join(""),
      );
      if (!channel.isOpen) return;
    }
    await channel.write("\n");
  }
}

class Callers {
  private readonly sockets = new Set<Socket>();
  private readonly handlers: Handlers;

  constructor(
    private readonly commands: Commands,
    more: Readonly<Record<string, Handler>>,
    private readonly notify: Notify,
  ) {
    const run: Handler = (args) =>
      answer(commands, parseRequest(Array.isArray(args) ? args.map(asText) : []), "cli");
    const runList: Handler = (args, input) => runWithList(commands, args, input);
    this.handlers = new Map(Object.entries({ run, runList, ...more }));
  }

  async serve(socket: Socket): Promise<void> {
    const channel = new Channel(socket, MAX_REQUEST_LENGTH);
    const isTooMany = this.sockets.size >= MAX_CONNECTIONS;
    let pulse: NodeJS.Timeout | undefined;
    this.sockets.add(socket);
    socket.once("close", () => this.sockets.delete(socket));
    try {
      const line = await channel.read(isTooMany ? LINGER_MS : PATIENCE_MS);
      // Empty lines tell the client that a slow command is still at work.
      if (line?.startsWith("{")) {
        pulse = setInterval(() => {
          if (socket.writableLength === 0) void channel.write("\n");
        }, PULSE_MS).unref();
      }
      if (isTooMany) {
        this.notify(limitNotice("socketConnections"));
        throw new CommandError(
          "CONFLICT",
          `the admin socket is at its limit of ${MAX_CONNECTIONS} connections`,
        );
      }
      if (line === undefined) return;
      await (pulse
        ? serveFrames(channel, line, this.handlers)
        : serveText(channel, line, this.commands));
    } catch (error) {
      const { code, message } = this.explain(error);
      await (pulse
        ? channel.send({ error: { code, message } })
        : channel.write(`error: ${message}\n\n`));
    } finally {
      clearInterval(pulse);
      channel.end();
      setTimeout(() => socket.destroy(), LINGER_MS).unref();
    }
  }

  hangUp(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  /** A fault in a command is no reason to take the sums away from the fleet. */
  private explain(error: unknown): CommandError {
    if (error instanceof LineTooLongError) this.notify(limitNotice("socketLine"));
    if (error instanceof CommandError) return error;
    const fields = { error: toWireText((error as Error).stack ?? String(error)) };
    this.notify({ level: "error", code: "COMMAND_FAILED", message: "a command failed", fields });
    return new CommandError("CONFLICT", "the command failed inside stickd: see its log");
  }
}

/** The folder must be locked, so that a socket found there is a dead one. Returns how to stop. */
export async function openAdminSocket(
  dataDir: string,
  commands: Commands,
  notify: Notify,
  handlers: Readonly<Record<string, Handler>> = {},
): Promise<() => Promise<void>> {
  const callers = new Callers(commands, handlers, notify);
  const server = createServer({ allowHalfOpen: true }, (socket) => void callers.serve(socket));
  // Those past our limit are told why, and those past this one are dropped.
  server.maxConnections = 2 * MAX_CONNECTIONS;
  server.on("drop", () => notify(limitNotice("socketConnections")));
  const folder = await openSocketFolder(dataDir);
  try {
    await rm(folder.pathOf(SOCKET_NAME), { force: true });
    await folder.listen(server, SOCKET_NAME);
  } catch (error) {
    await folder.close();
    throw startupError(`cannot listen on ${dataDir}/${SOCKET_NAME} (--data-dir)`, error);
  }
  server.on("error", (error) => {
    const fields = { address: SOCKET_NAME, error: error.message };
    notify({ level: "warn", code: "ACCEPT_FAILED", message: "cannot accept a caller", fields });
  });
  return async () => {
    const closed = once(server.close(), "close");
    callers.hangUp();
    await closed;
    await folder.close();
  };
}
