/** The HTTP server: `/healthz` says the process runs, `/readyz` that it serves peers; `/metrics`; the page. */
import { createServer, type RequestListener, type Server, type ServerResponse } from "node:http";
import { PAGE_FILES, PAGE_HEADERS, readPageFile } from "./page-files.js";

const MAX_CONNECTIONS = 256;
const REQUEST_TIMEOUT_MS = 10_000;

const PLAIN_TEXT = "text/plain; charset=utf-8";
const METRICS_TEXT = "text/plain; version=0.0.4; charset=utf-8";

type Answer = [status: number, text: string, type?: string, headers?: object];

function answer(
  response: ServerResponse,
  ...[status, text, type = PLAIN_TEXT, more]: Answer
): void {
  response.writeHead(status, { "content-type": type, "cache-control": "no-store", ...more });
  response.end(`${text}\n`);
}

function pageFile(name: string, type: string): Promise<Answer> {
  return readPageFile(name).then(
    (text) => [200, text, type, PAGE_HEADERS],
    () => [500, `dist/page/${name} cannot be read: install or build stickd again`],
  );
}

/** `scrape` gives nothing until the data is loaded. `api` answers everything under `/v1`. */
export function createHttpServer(
  isReady: () => boolean,
  scrape: (withKeys: boolean) => Promise<string> | undefined = () => undefined,
  api?: RequestListener,
): Server {
  async function metrics(url: string): Promise<Answer> {
    try {
      const text = await scrape(!/[?&]top=0(&|$)/.test(url));
      return text === undefined ? [503, "not ready"] : [200, text.trimEnd(), METRICS_TEXT];
    } catch {
      return [500, "the scrape failed: see the log"];
    }
  }
  const routes = new Map<string, (url: string) => Answer | Promise<Answer>>([
    ["/healthz", () => [200, "ok"]],
    ["/readyz", () => (isReady() ? [200, "ready"] : [503, "not ready"])],
    ["/metrics", metrics],
  ]);
  for (const { path, name, type } of PAGE_FILES) routes.set(path, () => pageFile(name, type));
  const server = createServer({ requestTimeout: REQUEST_TIMEOUT_MS }, (request, response) => {
    const route = routes.get(request.url?.split("?")[0] ?? "");
    if (api && /^\/v1([/?]|$)/.test(request.url ?? "")) {
      api(request, response);
    } else if (!route) {
      answer(response, 404, "not found");
    } else if (request.method === "GET" || request.method === "HEAD") {
      void Promise.resolve(route(request.url ?? "")).then((result) => answer(response, ...result));
    } else {
      response.setHeader("allow", "GET, HEAD");
      answer(response, 405, "method not allowed");
    }
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server;
}
