/** Every request that the page makes. Paths are relative, so a proxy may serve it under a prefix. */
import { queryText, type Query } from "../route.js";
import type * as answers from "./answers.js";

const TIMEOUT_MS = 8000;
/** A ranking reads every key, and a change waits for the disk and the nodes. */
const LONG_TIMEOUT_MS = 60_000;

export class Failure extends Error {
  /** Without a code, it was not stickd's API that answered. */
  constructor(
    message: string,
    readonly code?: string,
  ) {
    super(message);
  }

  get isAboutToken(): boolean {
    return this.code === "UNAUTHORIZED" || this.code === "API_OFF";
  }
}

export function asFailure(error: unknown): Failure {
  return error instanceof Failure ? error : new Failure("stickd's answer cannot be read");
}

function failureOf(status: number, body: string): Failure {
  try {
    const { error } = JSON.parse(body) as { error: { code: string; message: string } };
    return new Failure(error.message, error.code);
  } catch {
    return new Failure(status === 503 ? "stickd is not ready" : `stickd answers HTTP ${status}`);
  }
}

async function fetchText(url: string, init: RequestInit, timeoutMs: number): Promise<string> {
  let response: Response, body: string;
  try {
    response = await fetch(url, { ...init, signal: AbortSignal.timeout(timeoutMs) });
    body = await response.text();
  } catch {
    throw new Failure("stickd does not answer");
  }
  if (response.ok) return body;
  throw failureOf(response.status, body);
}

/** `top=0` spares the reading of whole tables that `--metrics-top` asks for. */
export function fetchMetrics(): Promise<string> {
  return fetchText("metrics?top=0", {}, TIMEOUT_MS);
}

/** A proxy's table is named in full, or it could be taken for its namesake in a peers section. */
function tablePath(name: string): string {
  return `tables/${encodeURIComponent(name.includes("/") ? name : `backend:${name}`)}`;
}

/** Keys go in the query, since a browser would resolve `.` and `..` in a path. */
export class Api {
  constructor(
    private readonly token: string,
    private readonly onRefused: (failure: Failure) => void,
  ) {}

  access(): Promise<{ access: answers.Access }> {
    return this.call("GET", "access");
  }

  status(): Promise<answers.Status> {
    return this.call("GET", "status");
  }

  peers(): Promise<{ peers: answers.Peer[] }> {
    return this.call("GET", "peers");
  }

  tables(): Promise<{ tables: answers.Table[] }> {
    return this.call("GET", "tables");
  }

  top(name: string, field: string): Promise<answers.Ranking> {
    return this.call("GET", `${tablePath(name)}/top`, { field }, LONG_TIMEOUT_MS);
  }

  history(name: string, query: Query): Promise<answers.History> {
    return this.call("GET", `${tablePath(name)}/history`, query);
  }

  find(key: string): Promise<answers.Found> {
    return this.call("GET", "key", { key });
  }

  changes(limit: number): Promise<{ changes: answers.Change[] }> {
    return this.call("GET", "changes", { limit });
  }

  set(
    name: string,
    key: string,
    change: { data: answers.Data; ttlMs?: number; reason?: string },
  ): Promise<answers.Outcome & { expireMs: number }> {
    return this.call("PUT", `${tablePath(name)}/entry`, { key }, LONG_TIMEOUT_MS, change);
  }

  /** Without a table's name, from all of them. */
  clear(
    name: string | undefined,
    key: string,
    reason?: string,
  ): Promise<answers.Outcome & { tables: string[] }> {
    const path = name === undefined ? "key" : `${tablePath(name)}/entry`;
    return this.call("DELETE", path, { key, reason }, LONG_TIMEOUT_MS);
  }

  private async call<Answer>(
    method: string,
    path: string,
    query: Query = {},
    timeoutMs = TIMEOUT_MS,
    body?: object,
  ): Promise<Answer> {
    const headers = { authorization: `Bearer ${this.token}` };
    const init = { method, headers, body: body && JSON.stringify(body) };
    try {
      return JSON.parse(
        await fetchText(`v1/${path}${queryText(query)}`, init, timeoutMs),
      ) as Answer;
    } catch (error) {
      const failure = asFailure(error);
      if (failure.isAboutToken) this.onRefused(failure);
      throw failure;
    }
  }
}
