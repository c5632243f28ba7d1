// Calls the API with the path exactly as written, and holds every answer against deploy/openapi.json.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { z } from "zod";
import { HOST, type Scope } from "../../support/index.js";

export const TOKEN = "a-token-for-tests";

// Objects are closed here, so that a field which the file leaves out fails too.
const spec = JSON.parse(readFileSync("deploy/openapi.json", "utf8"), (name, value) => {
  if (name === "$ref") return value.replace("components/schemas", "$defs");
  return value?.properties ? { ...value, additionalProperties: false } : value;
});

function schemaFor(method: string, url: string, status: number): z.ZodType {
  const template = Object.keys(spec.paths).find((path) =>
    new RegExp(`^${path.replace(/{\w+}/g, "[^/?]+")}(\\?|$)`).test(url),
  );
  const { content } =
    status === 200
      ? spec.paths[template ?? ""][method.toLowerCase()].responses[200]
      : spec.components.responses.Error;
  return z.fromJSONSchema({
    ...content["application/json"].schema,
    $defs: spec.components.schemas,
  });
}

export async function tokenFile(scope: Scope, content: string | Buffer = `${TOKEN}\n`) {
  const file = join(await scope.tempDir(), "token");
  await writeFile(file, content);
  return file;
}

/** A body that is not a string is sent as JSON. */
export function client(port: number, headers: object = { authorization: `Bearer ${TOKEN}` }) {
  return async (method: string, path: string, sent?: unknown) => {
    const payload = typeof sent === "object" ? JSON.stringify(sent) : (sent as string | undefined);
    const length =
      payload === undefined || "transfer-encoding" in headers
        ? {}
        : { "content-length": Buffer.byteLength(payload) };
    const request = httpRequest({
      host: HOST,
      port,
      method,
      path,
      headers: { connection: "keep-alive", ...length, ...headers },
      agent: false,
    });
    const [response] = (await once(request.end(payload), "response")) as [IncomingMessage];
    const body = JSON.parse(JSON.stringify(await json(response)));
    request.destroy();
    const status = response.statusCode ?? 0;
    schemaFor(method, path, status).parse(body);
    return { status, body, headers: response.headers, code: body.error?.code };
  };
}
