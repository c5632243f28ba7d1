/** Every route: what it takes, which command it runs, and what it answers. */
import type { z } from "zod";
import { escapeWord, unescapeText } from "../../protocol/text.js";
import type { Commands } from "../commands.js";
import { ApiError } from "./errors.js";
import * as schemas from "./schemas.js";
import { status } from "./status-schema.js";

interface Input<Query, Body> {
  /** The path's `{names}`. */
  readonly path: Readonly<Record<string, string>>;
  readonly query: Query;
  readonly body: Body;
}

export interface Route<
  Query extends z.ZodObject = z.ZodObject,
  Body extends z.ZodType = z.ZodType,
  Answer extends z.ZodType = z.ZodType,
> {
  readonly id: string;
  readonly method: "GET" | "PUT" | "DELETE";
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

/** The same three, for a key in the path and for one in the query. */
function keyRoutes<Query extends z.ZodObject>(
  suffix: string,
  place: { path: string; query: Query },
  keyOf: (input: Input<z.output<Query>, unknown>) => string,
): Route[] {
  return [
    route({
      ...place,
      id: `getEntry${suffix}`,
      method: "GET",
      summary: "Read one key, with each node's part",
      answer: schemas.entryDetail,
      run(commands, input) {
        const detail = commands.key(input.path.table, keyOf(input));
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
        commands.set(input.path.table, keyOf(input), input.body.data, input.body.ttlMs),
    }),
    route({
      ...place,
      id: `clearEntry${suffix}`,
      method: "DELETE",
      summary: "Clear one key on every node",
      answer: schemas.outcome,
      run: (commands, input) => commands.clear(input.path.table, keyOf(input)),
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
    run(commands, { path }) {
      const wanted = escapeWord(unescapeText(path.peer) ?? "");
      const peer = commands.peers().find(({ name }) => name === wanted);
      if (peer) return peer;
      throw new ApiError("NOT_FOUND", `no peer ${wanted} is known`);
    },
  }),
  route({
    id: "forgetPeer",
    method: "DELETE",
    path: "/v1/peers/{peer}",
    summary: "Forget an absent node and its counters",
    answer: schemas.forgetOutcome,
    run: (commands, { path }) => commands.forget(path.peer),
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
    answer: schemas.outcome,
    run: (commands, { path }) => commands.clear(path.table),
  }),
  ...keyRoutes(
    "",
    { path: "/v1/tables/{table}/entries/{key}", query: schemas.noQuery },
    ({ path }) => path.key,
  ),
  ...keyRoutes(
    "ByQuery",
    { path: "/v1/tables/{table}/entry", query: schemas.keyQuery },
    ({ query }) => query.key,
  ),
];
