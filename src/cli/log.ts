/** The daemon's log on stderr: JSON lines when piped, readable on a terminal. */
import { destination, pino, stdTimeFunctions, type DestinationStream } from "pino";
import { escapeFields, type Notice, type Notify } from "../notice.js";

const STDERR = 2;

export interface Log {
  readonly notify: Notify;
  setLevel(level: Notice["level"]): void;
}

async function openStream(): Promise<DestinationStream> {
  if (!process.stderr.isTTY) return destination({ dest: STDERR, sync: true });
  const { build } = await import("pino-pretty");
  return build({
    destination: STDERR,
    sync: true,
    singleLine: true,
    colorize: process.stderr.hasColors(),
    translateTime: "SYS:HH:MM:ss.l",
  });
}

/** Every string field is escaped here, so no caller can pass a stranger's bytes to a terminal. */
export async function createLog(): Promise<Log> {
  const logger = pino(
    {
      base: undefined,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    await openStream(),
  );
  const notify: Notify = ({ level, code, message, fields }) => {
    logger[level]({ code, ...escapeFields(fields) }, message);
  };
  return { notify, setLevel: (level) => void (logger.level = level) };
}
