/** The HTTP server: `/healthz` says the process runs, `/readyz` that it serves peers; `/metrics`. */
import { createServer, type RequestListener, type Server, type ServerResponse } from "node:http";

const MAX_CONNECTIONS = 256;
const REQUEST_TIMEOUT_MS = 10_000;

const PLAIN_TEXT = "text/plain; charset=utf-8";
const METRICS_TEXT = "text/plain; version=0.0.4; charset=utf-8";

type Answer = [status: number, text: string, type?: string];

function answer(response: ServerResponse, ...[status, text, type = PLAIN_TEXT]: Answer): void {
  response.writeHead(status, { "content-type": type, "cache-control": "no-store" });
  response.end(`${text}\n`);
}

/** `scrape` gives nothing until the data is loaded. `api` answers everything under `/v1`. */
export function createHttpServer(
  isReady: () => boolean,
  scrape: () => Promise<string> | undefined = () => undefined,
  api?: RequestListener,
): Server {
  async function metrics(): Promise<Answer> {
    try {
      const text = await scrape();
      return text === undefined ? [503, "not ready"] : [200, text.trimEnd(), METRICS_TEXT];
    } catch {
      return [500, "the scrape failed: see the log"];
    }
  }
  const routes = new Map<string, () => Answer | Promise<Answer>>([
    ["/healthz", () => [200, "ok"]],
    ["/readyz", () => (isReady() ? [200, "ready"] : [503, "not ready"])],
    ["/metrics", metrics],
  ]);
  const server = createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, (request, response) => {
    const route = routes.get(request.url?.split("?")[0] ?? "");
    if (api && /^\/v1([/?]|$)/.test(request.url ?? "")) {
      api(request, response);
    } else if (!route) {
      answer(response, 404, "not found");
    } else if (request.method === "GET" || request.method === "HEAD") {
      void Promise.resolve(route()).then((result) => answer(response, ...result));
    } else {
      response.setHeader("allow", "GET, HEAD");
      answer(response, 405, "method not allowed");
    }
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server;
}
