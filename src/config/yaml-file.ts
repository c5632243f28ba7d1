/** The YAML file as a source of settings, in whichever Unicode encoding an editor saved it. */
import { createReadStream } from "node:fs";
import { dirname, resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import {
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  parseDocument,
  visit,
  type Document,
} from "yaml";
import { escapeText, toWireText } from "../protocol/text.js";
import { startupError } from "../startup.js";
import { ALL_SETTINGS } from "./schema.js";
import { readSource, SettingsError, type Path, type Source } from "./sources.js";

const MAX_FILE_BYTES = 2 ** 20;

async function readBytes(file: string): Promise<Buffer> {
  try {
    const bytes = await buffer(createReadStream(file, { end: MAX_FILE_BYTES }));
    if (bytes.length > MAX_FILE_BYTES) throw new Error("it is larger than 1 MiB");
    return bytes;
  } catch (error) {
    throw new SettingsError(startupError(`cannot read ${file} (--config)`, error).message);
  }
}

/** By the byte-order mark, or else by the zeros of the first character, as YAML 1.2 prescribes. */
function decode(bytes: Buffer, file: string): string {
  const start = bytes.toString("hex", 0, 4);
  if (/^(0000|fffe0000|..000000)/.test(start)) {
    throw new SettingsError(`${file}: the file is UTF-32 or not text; save it as UTF-8`);
  }
  let encoding = "utf-8";
  if (/^(fffe|..00)/.test(start)) encoding = "utf-16le";
  if (/^(feff|00)/.test(start)) encoding = "utf-16be";
  return new TextDecoder(encoding).decode(bytes).replace(/\r+\n?/g, (ends) => {
    return ends.endsWith("\n") ? "\n" : "\n".repeat(ends.length);
  });
}

/** The offset of the deepest key or list item that the path leads to. */
function offsetOf(document: Document, path: Path): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of path) {
    let found: unknown;
    if (isSeq(node)) {
      found = node = node.items[Number(step)];
    } else if (isMap(node) && typeof step === "string") {
      const pair = node.items.find(({ key }) => isScalar(key) && key.value === step);
      found = pair?.key;
      node = pair?.value;
    }
    if (isNode(found)) offset = found.range?.[0] ?? offset;
  }
  return offset;
}

interface Fault {
  readonly offset: number;
  readonly message: string;
}

/** Bytes of a legacy code page do no harm in a comment, but a value with them would be a guess. */
function findFault(document: Document, text: string): Fault | undefined {
  const error = [...document.errors, ...document.warnings].at(0);
  if (error) {
    const offset = text.search(/^[^#\n]*\u00a0/m);
    if (offset >= 0)
      return { offset, message: "a no-break space stands where a plain one belongs" };
    const message =
      error.code === "MULTIPLE_DOCS" ? "the file must hold one document" : error.message;
    return { offset: error.pos[0], message };
  }
  let fault: Fault | undefined;
  visit(document, {
    Scalar(_, { value, range }) {
      if (!String(value).includes("\ufffd")) return;
      fault ??= { offset: range?.[0] ?? 0, message: "this is not UTF-8; save the file as UTF-8" };
    },
    Alias(_, alias) {
      if (alias.resolve(document)) return;
      const message = `*${alias.source} names no anchor; put a pattern that begins with * in quotes`;
      fault ??= { offset: alias.range?.[0] ?? 0, message };
    },
  });
  return fault;
}

function withPathsFrom(folder: string, source: Source): Source {
  const values: Record<string, unknown> = { ...source.values };
  for (const [key, { isPath }] of ALL_SETTINGS) {
    const value = values[key] as string | string[] | undefined;
    if (!isPath || value === undefined) continue;
    values[key] = Array.isArray(value)
      ? value.map((path) => resolve(folder, path))
      : resolve(folder, value);
  }
  return { ...source, values };
}

export async function yamlSource(file: string): Promise<Source> {
  const lineCounter = new LineCounter();
  const text = decode(await readBytes(file), file);
  // A file that is being rewritten must not pass for one that asks for the defaults.
  if (text === "") throw new SettingsError(`${file}: the file is empty; for no settings, write {}`);
  const document = parseDocument(text, {
    // Leaves every value as the text that was written.
    schema: "failsafe",
    customTags: ["null"],
    merge: true,
    stringKeys: true,
    prettyErrors: false,
    lineCounter,
  });
  const lineAt = (offset: number): string => `${file}:${lineCounter.linePos(offset).line}`;
  const printable = (words: string): string => escapeText(toWireText(words));
  const fault = findFault(document, text);
  if (fault) throw new SettingsError(`${lineAt(fault.offset)}: ${printable(fault.message)}`);
  let written: unknown;
  try {
    written = document.toJS() ?? {};
  } catch (error) {
    throw new SettingsError(`${file}: ${(error as Error).message}`);
  }
  const source = readSource(written, (path) => {
    const key = path.filter((step) => typeof step === "string").join(".");
    return lineAt(offsetOf(document, path)) + (key && `: ${printable(key)}`);
  });
  return withPathsFrom(dirname(file), source);
}
