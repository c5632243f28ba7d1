// Takes examples out of the docs, so that the tests run what a reader would paste.
import { readFileSync } from "node:fs";

export function readPage(page: string): string {
  return readFileSync(new URL(`../../${page}`, import.meta.url), "utf8");
}

/** The text from a heading to the next one. */
export function under(page: string, heading: string): string {
  const text = readPage(page).split(`# ${heading}\n`).at(1);
  if (text === undefined) throw new Error(`${page} has no heading "${heading}"`);
  return text.split(/^##+ /m)[0];
}

/** The items of the text's numbered list. */
export function steps(text: string): string[] {
  return text.split(/^\d+\. /m).slice(1);
}

/** The text's code blocks in one language, without the indent of a list. */
export function blocks(text: string, language: string): string[] {
  const found = text.matchAll(new RegExp(`^( *)\`\`\`${language}\n(.*?)^\\1\`\`\``, "gms"));
  return [...found].map(([, indent, code]) => code.replace(new RegExp(`^${indent}`, "gm"), ""));
}

/** The words after `stickd` on each line of the text's `sh` blocks. */
export function commands(text: string): string[][] {
  const lines = blocks(text, "sh").flatMap((block) => block.match(/^stickd [^#\n]*/gm) ?? []);
  return lines.map((line) => line.trim().split(/ +/).slice(1));
}

/** The lines of haproxy.cfg files by section, without comments. Sections of one name are joined. */
export function sections(...files: string[]): Map<string, string[]> {
  const found = new Map<string, string[]>();
  let current: string[] = [];
  for (const line of files.flatMap((file) => file.split("\n"))) {
    if (/^\s*(#|$)/.test(line)) continue;
    if (line.startsWith(" ")) current.push(line.trim());
    else found.set(line, (current = found.get(line) ?? []));
  }
  return found;
}

/** One haproxy.cfg with the lines of all of them. */
export function merged(...files: string[]): string {
  const lines = [...sections(...files)].flatMap(([name, body]) => [
    name,
    ...body.map((line) => `    ${line}`),
  ]);
  return `${lines.join("\n")}\n`;
}

/** Applies a `diff` block, whose old lines must be in the file exactly once. */
export function patched(file: string, diff: string): string {
  const lines = diff.trimEnd().split("\n");
  const without = (sign: string) =>
    lines.flatMap((line) => (line.startsWith(sign) ? [] : `${line.slice(1)}\n`)).join("");
  const parts = file.split(without("+"));
  if (parts.length !== 2) throw new Error(`this diff:\n${diff}does not fit:\n${file}`);
  return parts.join(without("-"));
}

/** The first `haproxy` block under a heading, as its `table` lines and its frontend's rules. */
export function example(page: string, heading: string): { tables: string; rules: string } {
  const block = blocks(under(page, heading), "haproxy").at(0);
  if (!block) throw new Error(`${page} has no haproxy example under "${heading}"`);
  const lines = (keyword: RegExp) =>
    block
      .split("\n")
      .filter((line) => keyword.test(line))
      .join("\n");
  return { tables: lines(/^\s+table /), rules: lines(/^\s+(acl|http-request|http-response) /) };
}
