/** Splits a line into words as HAProxy does: quotes, escapes, comments and variables. */
import { refuse, type Line } from "./line.js";
import type { Place } from "./model.js";

export type Lookup = (name: string) => string | undefined;

/** With its variables filled in. Each `setenv A "$A$A"` doubles a value. */
const MAX_LINE_MIB = 1;

// Not `\s`, which also matches the byte A0 inside a UTF-8 character.
const SPACES = /[ \t\v\f\r\n]+/;
const BLANK = /[ \t\v\f]/;
const ESCAPES = new Map([
  ...[" ", "\\", "#", "'", '"'].map((char) => [char, char] as const),
  ["t", "\t"],
  ["n", "\n"],
  ["r", "\r"],
]);
const BARE_VARIABLE = /\$([A-Za-z_]\w*|\.(?:LINE|FILE|SECTION)\b)/y;
const BRACED_VARIABLE = /\$\{([A-Za-z_]\w*|\.(?:LINE|FILE|SECTION))(\[\*\])?(?:-([^}]*))?\}/y;

export function matchAt(pattern: RegExp, text: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(text);
}

class Splitter {
  readonly words: string[] = [];
  readonly unset = new Set<string>();
  #word: string | undefined;
  #quote = "";
  #at = 0;
  #sizeBytes = 0;

  constructor(
    private readonly text: string,
    private readonly place: Place,
    private readonly lookup: Lookup,
  ) {}

  split(): void {
    while (this.#at < this.text.length) {
      const char = this.text[this.#at];
      if (char === "\r" || (char === "#" && this.#quote === "")) break;
      if (char === "\\" && this.#quote !== "'") this.#escape();
      else if (char === "$" && this.#quote === '"') this.#variable();
      else this.#plain(char);
    }
    if (this.#quote !== "") this.#refuse(`a ${this.#quote} quote is not closed`);
    this.#endWord();
  }

  #plain(char: string): void {
    if (char === this.#quote || (this.#quote === "" && (char === '"' || char === "'"))) {
      this.#quote = this.#quote === "" ? char : "";
      this.#add("", 1);
    } else if (this.#quote === "" && BLANK.test(char)) {
      this.#endWord();
      this.#at++;
    } else {
      this.#add(char, 1);
    }
  }

  #escape(): void {
    const next = this.text.charAt(this.#at + 1);
    if (next === "x") {
      const digits = this.text.slice(this.#at + 2, this.#at + 4);
      if (!/^[\da-f]{2}$/i.test(digits)) this.#refuse("\\x needs two hexadecimal digits");
      this.#add(String.fromCharCode(parseInt(digits, 16)), 4);
      return;
    }
    const byte = next === "$" && this.#quote === '"' ? next : ESCAPES.get(next);
    // An unknown escape keeps its backslash, for the sake of regular expressions.
    this.#add(byte ?? "\\", byte === undefined ? 1 : 2);
  }

  #variable(): void {
    const match =
      matchAt(BRACED_VARIABLE, this.text, this.#at) ?? matchAt(BARE_VARIABLE, this.text, this.#at);
    if (!match) this.#refuse("in double quotes, write $NAME, ${NAME}, ${NAME-default} or \\$");
    const value = this.lookup(match[1]) ?? match.at(3);
    const [first, ...rest] = match[2] && value ? value.split(SPACES) : [value ?? ""];
    this.#add(first, match[0].length);
    for (const piece of rest) {
      this.#endWord();
      this.#add(piece, 0);
    }
    if (value !== undefined) return;
    this.unset.add(match[1]);
    if (this.text[this.#at] !== '"') return;
    // HAProxy drops the spaces after an unset variable's closing quote, so `"$A" b` is one word.
    this.#quote = "";
    do this.#at++;
    while (BLANK.test(this.text.charAt(this.#at)));
  }

  #add(bytes: string, consumed: number): void {
    this.#sizeBytes += bytes.length;
    if (this.#sizeBytes > MAX_LINE_MIB << 20) this.#refuse(`the line is over ${MAX_LINE_MIB} MiB`);
    this.#word = (this.#word ?? "") + bytes;
    this.#at += consumed;
  }

  #endWord(): void {
    if (this.#word !== undefined) this.words.push(this.#word);
    this.#word = undefined;
  }

  #refuse(reason: string): never {
    refuse("CFG_SYNTAX", this.place, `column ${this.#at + 1}: ${reason}`);
  }
}

export function splitLine(text: string, place: Place, lookup: Lookup): Line {
  const splitter = new Splitter(text.replace(/^\r+/, ""), place, lookup);
  splitter.split();
  const isIndented = BLANK.test(text.charAt(0));
  return { ...place, words: splitter.words, isIndented, unset: [...splitter.unset] };
}

export interface Call {
  readonly name: string;
  readonly args: readonly string[];
  /** Just after the call. */
  readonly end: number;
}

// The plus is for `base32+src` and `url32+src`.
const CALL_NAME = /[\w.+-]+/y;
// The second level of quoting, which applies within the parentheses of a word.
const ARGUMENT_PIECE = /"((?:\\.|[^"\\])*)"|'([^']*)'|(\\[\\ '"]|[^"'])/sy;

/** `name` or `name(a,b)` at `start`: a fetch, a converter, an action or a predicate. */
export function readCall(text: string, start = 0): Call | undefined {
  const name = matchAt(CALL_NAME, text, start)?.[0];
  if (name === undefined) return undefined;
  let at = start + name.length;
  if (text[at] !== "(") return { name, args: [], end: at };
  const args = [""];
  for (at++; text[at] !== ")";) {
    const piece = matchAt(ARGUMENT_PIECE, text, at);
    if (!piece) return undefined;
    at += piece[0].length;
    if (piece[0] === ",") args.push("");
    else args[args.length - 1] += piece.at(2) ?? unescape(piece.at(1) ?? piece[3]);
  }
  return { name, args, end: at + 1 };
}

function unescape(text: string): string {
  return text.replace(/\\([\\ '"])/g, "$1");
}
