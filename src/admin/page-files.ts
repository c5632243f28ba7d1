/** The files of the page, as src/page/build.js leaves them. No request chooses a path on the disk. */
import { readFile } from "node:fs/promises";

const FOLDER = new URL("../../dist/page/", import.meta.url);

export const PAGE_FILES = [
  { path: "/", name: "index.html", type: "text/html; charset=utf-8" },
  { path: "/page.js", name: "page.js", type: "text/javascript; charset=utf-8" },
  { path: "/page.css", name: "page.css", type: "text/css; charset=utf-8" },
  { path: "/icon.svg", name: "icon.svg", type: "image/svg+xml" },
] as const;

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // Keys are strangers' bytes, so the browser is to refuse any string as markup.
  "require-trusted-types-for 'script'",
];

export const PAGE_HEADERS = {
  "content-security-policy": POLICY.join("; "),
  "x-content-type-options": "nosniff",
  "x-frame-options": "deny",
  "referrer-policy": "no-referrer",
  "cross-origin-resource-policy": "same-origin",
};

/** Kept, since callers need no token, and their reads would queue with those of the storage. */
const texts = new Map<string, string>();

export async function readPageFile(name: string): Promise<string> {
  const text = texts.get(name) ?? (await readFile(new URL(name, FOLDER), "utf8")).trimEnd();
  texts.set(name, text);
  return text;
}
