// Talks to HAProxy's runtime socket and reads its answers.
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { HOST } from "./ports.js";

const COMMAND_TIMEOUT_MS = 10_000;

/**
 * One line of `show table`. Fields go by HAProxy's names without the period: `http_req_rate`, and
 * `gpc0`, `gpc1_rate` for array elements. Integers past 2^53 and `server_key` are strings.
 */
export interface Entry {
  /** As HAProxy prints it, escapes included. */
  key: string;
  expireMs: number;
  data: Record<string, number | string>;
}

export async function sendCommand(port: number, command: string): Promise<string> {
  const socket = connect(port, HOST);
  socket.setTimeout(COMMAND_TIMEOUT_MS, () => socket.destroy(new Error(`no answer to ${command}`)));
  // The master's socket keeps the connection open until we close our half.
  socket.end(`${command}\n`);
  return text(socket);
}

function parseEntry(line: string): Entry {
  const match = /^\S+: key=(.*?) use=\d+ exp=(\d+)(?: shard=\d+)?(.*)$/.exec(line);
  if (!match) throw new Error(`cannot read this line of "show table": ${line}`);
  const data: Entry["data"] = {};
  for (const [, field, value] of match[3].matchAll(/ (\w+)(?:\(\d+\))?=(\S*)/g)) {
    const isNumber = field !== "server_key" && Number.isSafeInteger(Number(value));
    data[field] = isNumber ? Number(value) : value;
  }
  return { key: match[1], expireMs: Number(match[2]), data };
}

export function parseTable(output: string): Entry[] {
  const [header, ...lines] = output.trim().split("\n");
  if (!header.startsWith("# table:")) throw new Error(`"show table" answered: ${output.trim()}`);
  return lines.map(parseEntry);
}
