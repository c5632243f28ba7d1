/** The OpenAPI description of the routes. deploy/openapi.json is a copy of it. */
import { z } from "zod";
import { STATUS_OF } from "./errors.js";
import { ROUTES, type Route } from "./routes.js";
import { components, failure, noQuery } from "./schemas.js";

const PATH_VALUES: Readonly<Record<string, string>> = {
  peer: "The peer's name, as listed.",
  table: "The table's name: t, /t or peers/t.",
  key: "As listed. The empty key, . and .. need the form with ?key=.",
};

function uriOf(id = ""): string {
  return `#/components/schemas/${id}`;
}

function contentOf(schema: z.ZodType): object {
  return { "application/json": { schema: { $ref: uriOf(components.get(schema)?.id) } } };
}

function parametersOf({ path, query = noQuery }: Route): object[] {
  const { properties = {}, required = [] } = z.toJSONSchema(query, { io: "input" });
  return [
    ...[...path.matchAll(/{(\w+)}/g)].map(([, name]) => ({
      name,
      in: "path",
      required: true,
      description: PATH_VALUES[name],
      schema: { type: "string", minLength: 1 },
    })),
    ...Object.entries(properties).map(([name, property]) => {
      const { description, ...schema } = property as z.core.JSONSchema.BaseSchema;
      return { name, in: "query", required: required.includes(name), description, schema };
    }),
  ];
}

function operationOf(route: Route): object {
  return {
    operationId: route.id,
    summary: route.summary,
    parameters: parametersOf(route),
    requestBody: route.body && { required: true, content: contentOf(route.body) },
    responses: {
      200: { description: "Done.", content: contentOf(route.answer) },
      default: { $ref: "#/components/responses/Error" },
    },
  };
}

export function openApi(): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of ROUTES) {
    (paths[route.path] ??= {})[route.method.toLowerCase()] = operationOf(route);
  }
  // As input, so that answers are open to the fields of later versions.
  const { schemas } = z.toJSONSchema(components, { io: "input", uri: uriOf });
  for (const schema of Object.values(schemas)) {
    delete schema.$id;
    delete schema.$schema;
  }
  const codes = Object.entries(STATUS_OF).map(([code, status]) => `${code} (${status})`);
  return {
    openapi: "3.1.0",
    info: {
      title: "stickd",
      version: "1",
      description:
        "Reads and changes the stick tables of an HAProxy fleet. Names and keys have the escapes of HAProxy's `show table`.",
      license: { name: "MIT", identifier: "MIT" },
    },
    servers: [{ url: "http://127.0.0.1:8406" }],
    security: [{ token: [] }],
    paths,
    components: {
      securitySchemes: {
        token: {
          type: "http",
          scheme: "bearer",
          description: "The content of --api-token-file, or for GET that of --api-read-token-file.",
        },
      },
      responses: {
        Error: { description: `One of ${codes.join(", ")}.`, content: contentOf(failure) },
      },
      schemas,
    },
  };
}
