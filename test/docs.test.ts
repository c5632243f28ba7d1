// The manual's links lead somewhere, and it names every code and record type of the source.
import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import * as format from "../src/records/format.js";
import { readPage, under } from "./support/docs.js";

function filesIn(folder: string, ending: string): string[] {
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" });
  return names.filter((name) => name.endsWith(ending)).map((name) => join(folder, name));
}

const PAGES = ["README.md", ...filesIn("docs", ".md")];

const proseOf = (page: string) => readPage(page).replace(/^ *```.*?^ *```/gms, "");

/** As GitHub makes them: a repeated heading gets -1, -2 and so on. */
function anchorsOf(page: string): string[] {
  const slugs = [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}

function resolves(page: string, link: string): boolean {
  const [path, anchor] = link.split("#");
  const target = path ? join(dirname(page), decodeURIComponent(path)) : page;
  return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor));
}

test("every relative link and anchor resolves", () => {
  const links = PAGES.flatMap((page) =>
    [...proseOf(page).matchAll(/(?:\]\(|^\[[^\]]+\]: )(?![a-z]+:)([^)\s]+)/gm)].map(
      ([, link]) => [page, link] as const,
    ),
  );
  expect(links).toContainEqual(["README.md", "docs/merging.md"]);
  expect(links.filter(([page, link]) => !resolves(page, link))).toEqual([]);
});

// Codes are written in many ways, so every word in capitals that is a whole string or a key counts
// as one, except for these.
const NOT_CODES = [
  /^(GET|HEAD|PUT|POST|DELETE|SIG[A-Z]+|STICKD_)$/,
  /^(EACCES|EADDR\w+|ECONN\w+|EEXIST|EISDIR|ENO[A-Z]+|EPERM|EPIPE|ERR_\w*|MULTIPLE_DOCS)$/,
];

test("every code is in the manual", () => {
  const manual = PAGES.map(readPage).join("\n");
  // The command's column headings are in capitals too, but are never given as a `code`.
  const codes = filesIn("src", ".ts").flatMap((file) => {
    const pattern = file.startsWith("src/cli/")
      ? /(?<=code: ")[A-Z_]+/g
      : /(?<=")[A-Z][A-Z0-9_]{3,}(?=")|(?<=^ +)[A-Z][A-Z0-9_]{3,}(?=:)/gm;
    return readPage(file).match(pattern) ?? [];
  });
  expect(codes).toEqual(expect.arrayContaining(["READY", "RELOADED", "TABLE_FULL", "BAD_HELLO"]));
  const missing = [...new Set(codes)].filter(
    (code) => !manual.includes(`\`${code}\``) && !NOT_CODES.some((other) => other.test(code)),
  );
  expect(missing).toEqual([]);
});

test("the storage page has every record type, with its number", () => {
  const rows = under("docs/internals/formats.md", "Records").matchAll(/^\| (\d+) +\| `(\w+)`/gm);
  const types = Object.entries(format).filter(([name]) => !/^(HAS|IS|KEY|MAX)_/.test(name));
  const listed = [...rows].map(([, number, name]) => [name, Number(number)]);
  expect(Object.fromEntries(listed)).toEqual(Object.fromEntries(types));
});
