/** The HTTP server for probes: `/healthz` says the process runs, `/readyz` that it serves peers. */
import { createServer, type Server, type ServerResponse } from "node:http";

const MAX_CONNECTIONS = 256;
const REQUEST_TIMEOUT_MS = 10_000;

function answer(response: ServerResponse, status: number, text: string): void {
  response.writeHead(status, {
    "content-type": "text/plain; charset=utf-8",
    "cache-control": "no-store",
  });
  response.end(`${text}\n`);
}

export function createHttpServer(isReady: () => boolean): Server {
  const routes = new Map<string, () => [status: number, text: string]>([
    ["/healthz", () => [200, "ok"]],
    ["/readyz", () => (isReady() ? [200, "ready"] : [503, "not ready"])],
  ]);
  const server = createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, (request, response) => {
    const route = routes.get(request.url?.split("?")[0] ?? "");
    if (!route) {
      answer(response, 404, "not found");
    } else if (request.method === "GET" || request.method === "HEAD") {
      answer(response, ...route());
    } else {
      response.setHeader("allow", "GET, HEAD");
      answer(response, 405, "method not allowed");
    }
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server;
}
