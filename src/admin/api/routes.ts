/** Every route: what it takes, which command it runs, and what it answers. */
import type { z } from "zod";
import type { Origin } from "../changes/origin.js";
import type { Commands } from "../commands.js";
import { ApiError } from "./errors.js";
import { history, historyQuery } from "./history-schema.js";
import * as schemas from "./schemas.js";
import { status } from "./status-schema.js";
import type { Access } from "./token.js";

interface Input<Query, Body> {
  /** The path's `{names}`. */
  readonly path: Readonly<Record<string, string>>;
  readonly query: Query;
  readonly body: Body;
  readonly access: Access;
}

export interface Route<
  Query extends z.ZodObject = z.ZodObject,
  Body extends z.ZodType = z.ZodType,
  Answer extends z.ZodType = z.ZodType,
> {
  readonly id: string;
  readonly method: "GET" | "PUT" | "POST" | "DELETE";
  readonly path: string;
  readonly summary: string;
  readonly query?: Query;
  readonly body?: Body;
  readonly answer: Answer;
  run(
    commands: Commands,
    input: Input<z.output<Query>, z.output<Body>>,
  ): z.output<Answer> | Promise<z.output<Answer>>;
}

/** Has the compiler check a route's function against its schemas. */
function route<Query extends z.ZodObject, Body extends z.ZodType, Answer extends z.ZodType>(
  definition: Route<Query, Body, Answer>,
): Route {
  return definition;
}

function originOf({ reason }: { reason?: string }): Origin {
  return { via: "api", reason };
}

/** The same three, for a key in the path and for one in the query. */
function keyRoutes(suffix: string, place: { path: string; query: z.ZodObject }): Route[] {
  const keyOf = ({ path, query }: Input<Record<string, unknown>, unknown>): string =>
    typeof query.key === "string" ? query.key : path.key;
  return [
    route({
      ...place,
      id: `getEntry${suffix}`,
      method: "GET",
      summary: "Read one key, with each node's part",
      answer: schemas.entryDetail,
      run(commands, input) {
        const detail = commands.explain(input.path.table, keyOf(input));
        if (detail) return detail;
        throw new ApiError("NO_ENTRY", "the table does not hold that key");
      },
    }),
    route({
      ...place,
      id: `setEntry${suffix}`,
      method: "PUT",
      summary: "Set fields of one key on every node, and leave its others as they are",
      body: schemas.change,
      answer: schemas.setOutcome,
      run: (commands, input) =>
        commands.set(
          input.path.table,
          keyOf(input),
          input.body.data,
          input.body.ttlMs,
          originOf(input.body),
        ),
    }),
    route({
      ...place,
      id: `clearEntry${suffix}`,
      method: "DELETE",
      summary: "Clear one key on every node",
      query: schemas.reasonQuery.extend(place.query.shape),
      answer: schemas.clearOutcome,
      run: (commands, input) =>
        commands.clear(input.path.table, keyOf(input), originOf(input.query)),
    }),
  ];
}

export const ROUTES: readonly Route[] = [
  route({
    id: "getStatus",
    method: "GET",
    path: "/v1/status",
    summary: "Say whether the fleet is well, and how to fix what is not",
    answer: status,
    run: (commands) => commands.status(),
  }),
  route({
    id: "getInfo",
    method: "GET",
    path: "/v1/info",
    summary: "Describe this sidecar",
    answer: schemas.info,
    run: (commands) => commands.info(),
  }),
  route({
    id: "getAccess",
    method: "GET",
    path: "/v1/access",
    summary: "Say what the token allows",
    answer: schemas.access,
    run: (_commands, { access }) => ({ access }),
  }),
  route({
    id: "listPeers",
    method: "GET",
    path: "/v1/peers",
    summary: "List the peers, absent ones too",
    answer: schemas.peers,
    run: (commands) => ({
      peers: commands.peers(),
      refused: commands.refused(),
      ...commands.sites(),
    }),
  }),
  route({
    id: "getPeer",
    method: "GET",
    path: "/v1/peers/{peer}",
    summary: "Describe one peer",
    answer: schemas.peer,
    run: (commands, { path }) => commands.peer(path.peer),
  }),
  route({
    id: "forgetPeer",
    method: "DELETE",
    path: "/v1/peers/{peer}",
    summary: "Forget an absent node and its counters",
    query: schemas.reasonQuery,
    answer: schemas.forgetOutcome,
    run: (commands, { path, query }) => commands.forget(path.peer, originOf(query)),
  }),
  route({
    id: "listTables",
    method: "GET",
    path: "/v1/tables",
    summary: "List the tables",
    answer: schemas.tables,
    run: (commands) => ({ tables: commands.tables() }),
  }),
  route({
    id: "getTable",
    method: "GET",
    path: "/v1/tables/{table}",
    summary: "Describe one table",
    answer: schemas.table,
    run: (commands, { path }) => commands.table(path.table),
  }),
  route({
    id: "rankEntries",
    method: "GET",
    path: "/v1/tables/{table}/top",
    summary: "List the heaviest keys, which takes a reading of the whole table",
    query: schemas.topQuery,
    answer: schemas.ranking,
    run: (commands, { path, query }) => commands.top(path.table, query.limit, query.field),
  }),
  route({
    id: "getHistory",
    method: "GET",
    path: "/v1/tables/{table}/history",
    summary: "Describe a table's past traffic, and whom a limit would have hit",
    query: historyQuery,
    answer: history,
    run: (commands, { path, query: { since, ...rest } }) =>
      commands.history(path.table, { sinceMs: since, ...rest }),
  }),
  route({
    id: "listEntries",
    method: "GET",
    path: "/v1/tables/{table}/entries",
    summary: "List a page of entries, in no particular order",
    query: schemas.pageQuery,
    answer: schemas.page,
    async run(commands, { path, query: { filter = [], limit, cursor } }) {
      const { entries, next } = await commands.page(path.table, filter, limit, cursor);
      return { entries, next: next?.toString() };
    },
  }),
  // Clients resolve a key of "." or ".." to a shorter path, so a path alone must not clear a table.
  route({
    id: "clearTable",
    method: "DELETE",
    path: "/v1/tables/{table}/entries",
    summary: "Clear a whole table on every node",
    query: schemas.allQuery,
    answer: schemas.clearOutcome,
    run: (commands, { path, query }) => commands.clear(path.table, undefined, originOf(query)),
  }),
  ...keyRoutes("", { path: "/v1/tables/{table}/entries/{key}", query: schemas.noQuery }),
  ...keyRoutes("ByQuery", { path: "/v1/tables/{table}/entry", query: schemas.keyQuery }),
  route({
    id: "setEntries",
    method: "POST",
    path: "/v1/tables/{table}/set",
    summary: "Set fields of a list of keys on every node; a bad key changes nothing",
    body: schemas.listChange,
    answer: schemas.setOutcome,
    run: (commands, { path, body }) =>
      commands.setList(path.table, { keys: body.keys }, body.data, body.ttlMs, originOf(body)),
  }),
  route({
    id: "clearEntries",
    method: "POST",
    path: "/v1/tables/{table}/clear",
    summary: "Clear a list of keys, or those that pass the filters, on every node",
    body: schemas.selection,
    answer: schemas.clearOutcome,
    run: (commands, { path, body }) =>
      body.filter
        ? commands.clearWhere(path.table, body.filter, originOf(body))
        : commands.clearList(path.table, { keys: body.keys ?? [] }, originOf(body)),
  }),
  route({
    id: "findKey",
    method: "GET",
    path: "/v1/keys/{key}",
    summary: "Read one key in every table that can hold it",
    answer: schemas.found,
    run: (commands, { path }) => commands.findKey(path.key),
  }),
  route({
    id: "clearKey",
    method: "DELETE",
    path: "/v1/keys/{key}",
    summary: "Clear one key from every table, on every node",
    query: schemas.reasonQuery,
    answer: schemas.clearOutcome,
    run: (commands, { path, query }) => commands.clearKey(path.key, originOf(query)),
  }),
  route({
    id: "findKeyByQuery",
    method: "GET",
    path: "/v1/key",
    summary: "Read one key in every table that can hold it",
    query: schemas.keyQuery,
    answer: schemas.found,
    run: (commands, { query }) => commands.findKey(query.key),
  }),
  route({
    id: "clearKeyByQuery",
    method: "DELETE",
    path: "/v1/key",
    summary: "Clear one key from every table, on every node",
    query: schemas.reasonQuery.extend(schemas.keyQuery.shape),
    answer: schemas.clearOutcome,
    run: (commands, { query }) => commands.clearKey(query.key, originOf(query)),
  }),
  route({
    id: "listChanges",
    method: "GET",
    path: "/v1/changes",
    summary: "List the changes that operators made through this sidecar, the latest first",
    query: schemas.changesQuery,
    answer: schemas.changes,
    run: (commands, { query }) => ({ changes: commands.changes(query.limit) }),
  }),
];
