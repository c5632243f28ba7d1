// Takes examples out of the docs, so that the tests run what a reader would paste.
import { readFileSync } from "node:fs";

/** The first `haproxy` block under a heading, as its `table` lines and its frontend's rules. */
export function example(page: string, heading: string): { tables: string; rules: string } {
  const text = readFileSync(new URL(`../../${page}`, import.meta.url), "utf8");
  const block = /```haproxy\n(.*?)```/s.exec(text.split(`# ${heading}\n`)[1] ?? "")?.[1];
  if (!block) throw new Error(`${page} has no haproxy example under "${heading}"`);
  const lines = (keyword: RegExp) =>
    block
      .split("\n")
      .filter((line) => keyword.test(line))
      .join("\n");
  return { tables: lines(/^\s+table /), rules: lines(/^\s+(acl|http-request|http-response) /) };
}
