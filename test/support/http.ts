// HTTP requests to loopback, each on a connection of its own unless an agent is given.
import { once } from "node:events";
import { get, type Agent, type IncomingHttpHeaders, type IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { HOST } from "./ports.js";

const REQUEST_TIMEOUT_MS = 20_000;

export interface RequestOptions {
  path?: string;
  headers?: Record<string, string>;
  /** The source address, in 127.0.0.0/8. macOS has only 127.0.0.1 until aliases are added. */
  from?: string;
  agent?: Agent;
}

export interface Response {
  status: number;
  headers: IncomingHttpHeaders;
  body: string;
}

export async function httpGet(port: number, options: RequestOptions = {}): Promise<Response> {
  const { path, headers, from, agent = false } = options;
  const request = get({ host: HOST, port, path, headers, localAddress: from, agent });
  request.setTimeout(REQUEST_TIMEOUT_MS, () => request.destroy(new Error("no HTTP response")));
  const [response] = (await once(request, "response")) as [IncomingMessage];
  const body = await text(response);
  return { status: response.statusCode ?? 0, headers: response.headers, body };
}
