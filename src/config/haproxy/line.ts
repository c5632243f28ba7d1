/** A line of haproxy.cfg once it is split into words, and how to refuse one. */
import { escapeText } from "../../protocol/text.js";
import { nearest } from "../suggest.js";
import { HaproxyConfigError, type ErrorCode, type Place } from "./model.js";

export interface Line extends Place {
  readonly words: readonly string[];
  readonly isIndented: boolean;
  /** The variables on it that have neither a value nor a default. */
  readonly unset: readonly string[];
}

export function placeOf({ file, line }: Place): Place {
  return { file, line };
}

/** The file's bytes, fit for a message. */
export function quote(word: string): string {
  return `"${escapeText(word)}"`;
}

/** Comparing two names takes the product of their lengths. */
const MAX_COMPARED_LENGTH = 256;

/** The end of a message about an unknown name, or nothing if no known one is near. */
export function meant(word: string, choices: Iterable<string>): string {
  const choice = word.length > MAX_COMPARED_LENGTH ? undefined : nearest(word, [...choices]);
  return choice === undefined ? "" : `; did you mean ${quote(choice)}?`;
}

export function describeUnset(names: readonly string[]): string {
  return `${names.join(", ")} ${names.length > 1 ? "are" : "is"} not set in stickd's environment`;
}

/** A variable that only HAProxy is given is the likely cause, so the message names it. */
export function refuse(code: ErrorCode, at: Place & Partial<Line>, reason: string): never {
  const hint = at.unset?.length ? ` (${describeUnset(at.unset)})` : "";
  throw new HaproxyConfigError(code, at, reason + hint);
}

export function refuseDuplicate(line: Line, what: string, first: Place): never {
  refuse("CFG_DUPLICATE", line, `${what} is already defined at ${first.file}:${first.line}`);
}
