/**
 * Takes a request apart. The path is split as it was sent: `URL` would resolve dots and turn
 * backslashes into slashes, and so make one key into another route.
 */
import type { IncomingMessage } from "node:http";
import type { z } from "zod";
import { escapeText, toWireText } from "../../protocol/text.js";
import { parseOr } from "../expected.js";
import { ApiError } from "./errors.js";

const MAX_BODY_BYTES = 64 * 1024;

export interface Target {
  readonly segments: readonly string[];
  readonly query: ReadonlyMap<string, readonly string[]>;
}

function decode(text: string): string {
  try {
    // Node gives bytes that a client left unencoded as one character each.
    return decodeURIComponent(
      text.replace(/[\x80-\xff]/g, (c) => `%${c.charCodeAt(0).toString(16)}`),
    );
  } catch {
    throw new ApiError(
      "BAD_REQUEST",
      "the URL is not percent-encoded UTF-8: write % as %25, and a lone byte such as E9 as %5CxE9",
    );
  }
}

function splitAt(text: string, mark: string): [before: string, after: string] {
  const at = text.indexOf(mark);
  return at < 0 ? [text, ""] : [text.slice(0, at), text.slice(at + 1)];
}

export function parseTarget(url: string): Target {
  const [path, search] = splitAt(url, "?");
  const query = new Map<string, string[]>();
  for (const pair of search.split("&").filter(Boolean)) {
    const [name, value] = splitAt(pair.replaceAll("+", " "), "=").map(decode);
    const values = query.get(name) ?? [];
    values.push(value);
    query.set(name, values);
  }
  return { segments: path.split("/").map(decode), query };
}

/** Undefined if there is no body. The content type is not asked for, since `curl -d` gives a wrong one. */
export async function readJson(request: IncomingMessage): Promise<unknown> {
  const tooLarge = (): ApiError =>
    new ApiError("BODY_TOO_LARGE", `a body has at most ${MAX_BODY_BYTES} bytes`);
  if (Number(request.headers["content-length"]) > MAX_BODY_BYTES) throw tooLarge();
  const chunks: Buffer[] = [];
  let sizeBytes = 0;
  // The socket must outlive a refusal, to carry the answer.
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    if ((sizeBytes += chunk.length) > MAX_BODY_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  if (sizeBytes === 0) return undefined;
  try {
    return JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(Buffer.concat(chunks)));
  } catch (error) {
    throw badRequest(`the body is not JSON in UTF-8: ${(error as Error).message}`);
  }
}

/** For a message that quotes the request. */
export function badRequest(message: string): ApiError {
  return new ApiError("BAD_REQUEST", escapeText(toWireText(message.slice(0, 300))));
}

/** `where` names the part of the request. */
export function check<Schema extends z.ZodType>(
  schema: Schema,
  value: unknown,
  where: string,
): z.output<Schema> {
  return parseOr(schema, value, (path, reason) =>
    badRequest(`${[where, ...path].join(".")}: ${reason}`),
  );
}
