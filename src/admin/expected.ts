/** Says what a request or a line of an import should have been, in place of zod's own words. */
import { z } from "zod";

const KINDS: Readonly<Record<string, string | undefined>> = {
  string: "text in quotes",
  number: "a whole number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list in [ ]",
  record: 'fields and their values, such as {"gpt0":1}',
};

const MAX_NAME_LENGTH = 40;

function namesOf(schema: unknown): string {
  return schema instanceof z.ZodObject ? Object.keys(schema.shape).join(", ") : "";
}

function bounded(origin: string, side: string, bound: number | bigint): string {
  if (origin === "array") return `a list of ${side} ${bound}`;
  return origin === "string" ? `a length of ${side} ${bound}` : `${side} ${bound}`;
}

function expectation(issue: z.core.$ZodRawIssue): string {
  if (issue.code === "invalid_type") {
    return KINDS[issue.expected] ?? `an object with ${namesOf(issue.inst) || "no fields"}`;
  }
  if (issue.code === "invalid_value") {
    return `${issue.values.length > 1 ? "one of " : ""}${issue.values.map(String).join(", ")}`;
  }
  if (issue.code === "too_small") return bounded(issue.origin, "at least", issue.minimum);
  if (issue.code === "too_big") return bounded(issue.origin, "at most", issue.maximum);
  return "another value";
}

/** A schema's own message comes before this one. */
function wording(issue: z.core.$ZodRawIssue): string {
  if (issue.code !== "unrecognized_keys") {
    return `${issue.input === undefined ? "missing; " : ""}expected ${expectation(issue)}`;
  }
  const name = issue.keys[0].slice(0, MAX_NAME_LENGTH);
  return `unknown name "${name}" (it takes ${namesOf(issue.inst) || "none"})`;
}

/** What the schema itself says of a value that is no object at all, which is by an example. */
function exampleOf(schema: z.ZodType): string | undefined {
  if (!(schema instanceof z.ZodObject) || !schema.def.error) return undefined;
  return schema.safeParse(null).error?.issues[0].message;
}

/** `refuse` gets the path to the first fault, and a reason that may quote the input. */
export function parseOr<Schema extends z.ZodType>(
  schema: Schema,
  value: unknown,
  refuse: (path: string[], reason: string) => Error,
): z.output<Schema> {
  const result = schema.safeParse(value, { error: wording });
  if (result.success) return result.data;
  // A misspelt name is also a missing one, and the first is the cause.
  const { issues } = result.error;
  const unknown = issues.find(({ code }) => code === "unrecognized_keys");
  const { path, message } = unknown ?? issues[0];
  const example = unknown?.path.length === 0 && exampleOf(schema);
  throw refuse(path.map(String), example ? `${message}; ${example}` : message);
}
