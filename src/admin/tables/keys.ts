/** Keys as operators type them, one at a time or in lists. */
import { isIP } from "node:net";
import type { TableDefinition } from "../../protocol/definition.js";
import { KeyTextError, parseKey } from "../../protocol/key-text.js";
import { escapeText, toWireText } from "../../protocol/text.js";
import { CommandError } from "./errors.js";

export type KeyShape = Pick<TableDefinition, "keyType" | "keySize">;

export const RANGE_ADVICE =
  "a table matches whole keys, so a range needs a rule with ipmask: see docs/recipes.md#ban-a-range";

const IPV6_ADVICE = "a table of type ipv6 holds both kinds";
const MAX_ADDRESS_TEXT = 100;

/** For a message that echoes an argument. */
export function quote(word: string): string {
  return `"${escapeText(toWireText(word.slice(0, 80)))}"`;
}

/** With a prefix length or a netmask, from one address to another, or with `*` for its end. */
export function isRange(text: string): boolean {
  if (/^(\d{1,3}\.){1,3}\*(\.\*){0,2}$/.test(text)) return true;
  const [, first = "", mark, rest = ""] =
    /^([\da-f.:]+)(\/| ?- ?| (?=255\.))([\da-f.:]+)$/i.exec(text) ?? [];
  return isIP(first) > 0 && (mark === "/" || isIP(rest) > 0);
}

export function holdsAddresses({ keyType }: KeyShape): boolean {
  return keyType === "ip" || keyType === "ipv6";
}

/** What to say of a text that is nearly an address, such as one that was copied from a log. */
export function addressAdvice(text: string): string | undefined {
  if (text.length > MAX_ADDRESS_TEXT || isIP(withoutFullPrefix(text)) > 0) return undefined;
  if (isRange(text)) return RANGE_ADVICE;
  const bare = text.replace(/[\s\p{Cf}"',;[\]]/gu, "").replace(/\.$/, "");
  const address = [text.match(/\[(.*)\]/)?.[1] ?? "", bare, bare.replace(/:\d+$/, "")].find(isIP);
  if (address) return `that is more than an address: write it as ${address}`;
  return /^\d+(\.\d+){3}$/.test(text) ? `${text} is not an address` : undefined;
}

function parseTyped(shape: KeyShape, text: string): Buffer {
  return parseKey(shape, holdsAddresses(shape) ? withoutFullPrefix(text) : text);
}

export function readKey(shape: KeyShape, text: string): Buffer {
  try {
    return parseTyped(shape, text);
  } catch (error) {
    if (!(error instanceof KeyTextError)) throw error;
    if (isRange(withoutFullPrefix(text))) throw new CommandError("BAD_REQUEST", RANGE_ADVICE);
    const advice =
      isIP(withoutFullPrefix(text)) === 6 && shape.keyType === "ip"
        ? IPV6_ADVICE
        : addressAdvice(text);
    const more = advice && holdsAddresses(shape) ? `; ${advice}` : "";
    throw new CommandError("BAD_REQUEST", error.message + more);
  }
}

/** `undefined` if a table of this shape cannot hold it. */
export function keyIfAny(shape: KeyShape, text: string): Buffer | undefined {
  try {
    return parseTyped(shape, text);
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
