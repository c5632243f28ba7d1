/**
 * Answers requests under `/v1`. The token is checked before the path, the query or the body is looked
 * at, and whatever a route does not take is refused, never passed over.
 */
import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import { z } from "zod";
import { toWireText } from "../../protocol/text.js";
import type { Notify } from "../../notice.js";
import type { Commands } from "../commands.js";
import { limitNotice } from "../limits.js";
import { CommandError } from "../tables/errors.js";
import { ApiError, STATUS_OF } from "./errors.js";
import { badRequest, check, parseTarget, readJson, type Target } from "./request.js";
import { ROUTES, type Route } from "./routes.js";
import { noQuery } from "./schemas.js";
import type { Access, TokenCheck } from "./token.js";

/** Asked for at each request, since a reload replaces the token. */
export interface ApiState {
  /** Absent while the API is off. */
  readonly token?: TokenCheck;
  /** Absent until stickd is ready. */
  readonly commands?: Commands;
}

/** Requests that were refused for their token, by the code of the answer. */
export type Denials = Record<"UNAUTHORIZED" | "READ_ONLY", number>;

type PathValues = Record<string, string>;

/** No `{name}` matches an empty segment, which is what an unset shell variable leaves. */
function match(template: string, segments: readonly string[]): PathValues | undefined {
  const wanted = template.split("/");
  if (wanted.length !== segments.length) return undefined;
  const values: PathValues = {};
  for (const [at, segment] of segments.entries()) {
    if (wanted[at].startsWith("{") && segment !== "") values[wanted[at].slice(1, -1)] = segment;
    else if (wanted[at] !== segment) return undefined;
  }
  return values;
}

function findRoute(method: string | undefined, { segments }: Target): [Route, PathValues] {
  const allowed: string[] = [];
  for (const route of ROUTES) {
    const path = match(route.path, segments);
    if (!path) continue;
    if (route.method === (method === "HEAD" ? "GET" : method)) return [route, path];
    allowed.push(route.method === "GET" ? "GET, HEAD" : route.method);
  }
  const allow = allowed.join(", ");
  if (allow) throw new ApiError("METHOD_NOT_ALLOWED", `this path takes ${allow}`, { allow });
  const hint =
    segments[2] === "tables"
      ? "; write a slash in a name or key as %2F, and the empty key as /v1/tables/TABLE/entry?key="
      : "; begin at /v1/status, /v1/info, /v1/peers or /v1/tables";
  throw new ApiError("NO_ROUTE", `no such route${hint}`);
}

function readQuery({ query: schema = noQuery }: Route, { query }: Target): Record<string, unknown> {
  const given = [...query].map(([name, values]) => {
    const own: unknown = schema.shape[name];
    if (own instanceof z.ZodOptional && own.unwrap() instanceof z.ZodArray) return [name, values];
    if (values.length > 1) throw badRequest(`query.${name}: given more than once`);
    return [name, values[0]];
  });
  return check(schema, Object.fromEntries(given), "query");
}

async function readBody({ body: schema }: Route, request: IncomingMessage): Promise<unknown> {
  const json = await readJson(request);
  if (schema) return check(schema, json, "body");
  if (json !== undefined) throw badRequest("this route takes no body");
  return undefined;
}

/** The method decides what is a change, so no route can forget to say. */
function authorize({ method, headers }: IncomingMessage, token: TokenCheck | undefined): Access {
  if (!token) {
    const message = "the API is off; --api-token-file or --api-read-token-file turns it on";
    throw new ApiError("API_OFF", message);
  }
  const access = token(headers.authorization);
  if (!access) {
    throw new ApiError("UNAUTHORIZED", "send the token as Authorization: Bearer TOKEN", {
      "www-authenticate": 'Bearer realm="stickd"',
    });
  }
  if (access === "read" && method !== "GET" && method !== "HEAD") {
    const message = "this token can only read; a change needs the one in --api-token-file";
    throw new ApiError("READ_ONLY", message);
  }
  return access;
}

async function carryOut(request: IncomingMessage, state: () => ApiState): Promise<unknown> {
  const access = authorize(request, state().token);
  const target = parseTarget(request.url ?? "");
  const [route, path] = findRoute(request.method, target);
  const input = { path, query: readQuery(route, target), body: await readBody(route, request) };
  // Only now, since a stop may have begun while the body came.
  const { commands } = state();
  if (commands) return route.run(commands, { ...input, access });
  throw new ApiError("NOT_READY", "stickd is starting or stopping", { "retry-after": "1" });
}

function explain(error: unknown, notify: Notify): ApiError {
  if (error instanceof ApiError) return error;
  if (error instanceof CommandError) return new ApiError(error.code, error.message);
  const fields = { error: toWireText((error instanceof Error && error.stack) || String(error)) };
  notify({ level: "error", code: "API_FAILED", message: "an API request met a bug", fields });
  return new ApiError("INTERNAL", "a bug in stickd; its log has the cause");
}

function send(response: ServerResponse, status: number, body: unknown, headers = {}): void {
  const json = `${JSON.stringify(body)}\n`;
  response.writeHead(status, {
    "content-type": "application/json",
    "content-length": Buffer.byteLength(json),
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...headers,
  });
  response.end(json);
}

export function createApi(
  state: () => ApiState,
  notify: Notify,
  denials: Denials,
): RequestListener {
  return (request, response) => {
    carryOut(request, state).then(
      (answer) => send(response, 200, answer),
      (error: unknown) => {
        // The caller hung up in mid-body.
        if (error === request.errored) return;
        const { code, message, headers } = explain(error, notify);
        if (code === "UNAUTHORIZED" || code === "READ_ONLY") denials[code]++;
        if (code === "BODY_TOO_LARGE") notify(limitNotice("apiBody"));
        // Closing on a caller that is still sending would reset the connection, and lose the answer.
        request.resume();
        send(response, STATUS_OF[code], { error: { code, message } }, headers);
      },
    );
  };
}
