/** Keys as operators type them, one at a time or in lists. */
import { isIP } from "node:net";
import type { TableDefinition } from "../../protocol/definition.js";
import { KeyTextError, parseKey } from "../../protocol/key-text.js";
import { escapeText, toWireText } from "../../protocol/text.js";
import { CommandError } from "./errors.js";

export type KeyShape = Pick<TableDefinition, "keyType" | "keySize">;

export const RANGE_ADVICE =
  "a table matches whole keys, so a range needs a rule with ipmask: see docs/recipes.md#ban-a-range";

/** For a message that echoes an argument. */
export function quote(word: string): string {
  return `"${escapeText(toWireText(word.slice(0, 80)))}"`;
}

export function isRange(text: string): boolean {
  const [, first, mark, rest] = /^([\da-f.:]+)([/-])([\da-f.:]+)$/i.exec(text) ?? ["", "", "", ""];
  return isIP(first) > 0 && (mark === "/" || isIP(rest) > 0);
}

export function readKey(shape: KeyShape, text: string): Buffer {
  try {
    return parseKey(shape, text);
  } catch (error) {
    if (!(error instanceof KeyTextError)) throw error;
    throw new CommandError("BAD_REQUEST", isRange(text) ? RANGE_ADVICE : error.message);
  }
}

/** `undefined` if a table of this shape cannot hold it. */
export function keyIfAny(shape: KeyShape, text: string): Buffer | undefined {
  try {
    return parseKey(shape, text);
  } catch (error) {
    if (error instanceof KeyTextError) return undefined;
    throw error;
  }
}

/** Lists of networks write one address as a range of one. */
export function withoutFullPrefix(text: string): string {
  const at = text.lastIndexOf("/");
  const version = at < 0 ? 0 : isIP(text.slice(0, at));
  return version > 0 && text.slice(at) === (version === 4 ? "/32" : "/128")
    ? text.slice(0, at)
    : text;
}

/** A table of strings would take a range, and it would match no client. `where` names the item. */
export function readListedKey(shape: KeyShape, written: string, where: () => string): Buffer {
  const text = withoutFullPrefix(written);
  try {
    if (isRange(text)) throw new CommandError("BAD_REQUEST", RANGE_ADVICE);
    return readKey(shape, text);
  } catch (error) {
    if (!(error instanceof CommandError)) throw error;
    throw new CommandError("BAD_REQUEST", `${where()}: ${quote(written)}: ${error.message}`);
  }
}
