/** The daemon's log on stderr: JSON lines when piped, readable on a terminal. */
import { pino, stdTimeFunctions } from "pino";
import type { LogStats } from "../admin/metrics/metrics.js";
import { escapeFields, type Notice, type Notify } from "../notice.js";
import { daemonStderr } from "./stderr.js";

export interface Log {
  readonly notify: Notify;
  readonly stats: LogStats;
  setLevel(level: Notice["level"]): void;
}

/** The fields are escaped by now. `maxEntries` reads as "max entries". */
function sentence(line: Record<string, unknown>): string {
  const details = Object.entries(line)
    .filter(([name]) => !["level", "time", "code", "msg"].includes(name))
    .map(([name, value]) => `${name.replace(/[A-Z]/g, " $&").toLowerCase()}: ${String(value)}`);
  const more = details.length > 0 ? ` (${details.join(", ")})` : "";
  return `${String(line.msg)}${more} [${String(line.code)}]`;
}

async function lineStyle(): Promise<(json: string) => string> {
  if (!process.stderr.isTTY) return (json) => json;
  const { prettyFactory } = await import("pino-pretty");
  return prettyFactory({
    colorize: process.stderr.hasColors(),
    translateTime: "SYS:yyyy-mm-dd HH:MM:ss.l",
    messageFormat: sentence,
    hideObject: true,
    // It would take fields of these names for the logger's own, and print them twice.
    ignore: "name,pid,hostname,caller",
  });
}

/** An error, so that no log level hides the gap. */
function droppedNotice(lines: number): Notice {
  const message = "the log could not be written, and lines are missing here";
  return { level: "error", code: "LOG_LINES_DROPPED", message, fields: { lines } };
}

/** Every string field is escaped here, so no caller can pass a stranger's bytes to a terminal. */
export async function createLog(): Promise<Log> {
  const stderr = daemonStderr();
  const style = await lineStyle();
  let json = "";
  const logger = pino(
    {
      base: undefined,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write: (line) => void (json = line) },
  );
  function format({ level, code, message, fields }: Notice): string {
    logger[level]({ code, ...escapeFields(fields) }, message);
    return style(json);
  }
  stderr.queue.report = (count) => format(droppedNotice(count));
  return {
    notify(notice) {
      if (logger.isLevelEnabled(notice.level)) stderr.write(format(notice));
    },
    stats: stderr.queue,
    setLevel: (level) => void (logger.level = level),
  };
}
