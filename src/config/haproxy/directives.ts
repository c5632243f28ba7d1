/** The lines that begin with a dot: `.if` blocks and messages. A block ends within its file. */
import { escapeText } from "../../protocol/text.js";
import { evaluate } from "./condition.js";
import type { Environment } from "./environment.js";
import { placeOf, quote, refuse, type Line } from "./line.js";
import type { ConfigWarning } from "./model.js";

const MAX_NESTING = 99;

interface Block {
  readonly start: Line;
  /** `waiting` until a branch is taken, `done` after it or inside a branch that is left out. */
  state: "waiting" | "taking" | "done";
  hasElse: boolean;
}

export class Directives {
  readonly #blocks: Block[] = [];

  constructor(
    private readonly environment: Environment,
    private readonly warnings: ConfigWarning[],
  ) {}

  get isTaking(): boolean {
    return (this.#blocks.at(-1)?.state ?? "taking") === "taking";
  }

  read(line: Line): void {
    const [keyword, message = ""] = line.words;
    if (keyword === ".if") {
      if (this.#blocks.length >= MAX_NESTING) {
        refuse("CFG_CONDITION", line, `more than ${MAX_NESTING} .if blocks are nested`);
      }
      const state = this.isTaking ? this.#decide(line) : "done";
      this.#blocks.push({ start: line, state, hasElse: false });
    } else if ([".elif", ".else", ".endif"].includes(keyword)) {
      this.#continueBlock(line);
    } else if (!this.isTaking) {
      return;
    } else if (keyword === ".alert") {
      const hint = this.warnings.some(({ code }) => code === "CFG_BUILD_ASSUMED")
        ? `, if HAProxy is ${this.environment.version}; give another with --haproxy-version`
        : "";
      refuse("CFG_ALERT", line, `the file stops itself with .alert ${quote(message)}${hint}`);
    } else if (keyword === ".warning") {
      const code = "CFG_WARNING_DIRECTIVE";
      this.warnings.push({ code, ...placeOf(line), message: escapeText(message) });
    } else if (keyword !== ".notice" && keyword !== ".diag") {
      refuse("CFG_SYNTAX", line, `unknown directive ${quote(keyword)}`);
    }
  }

  endFile(): void {
    const open = this.#blocks.at(-1);
    if (open) refuse("CFG_CONDITION", placeOf(open.start), "this .if has no .endif in its file");
  }

  #continueBlock(line: Line): void {
    const [keyword, extra] = line.words;
    const block = this.#blocks.at(-1);
    if (!block) refuse("CFG_CONDITION", line, `${keyword} has no .if before it`);
    if (keyword !== ".elif" && extra) refuse("CFG_CONDITION", line, `${keyword} takes no argument`);
    if (keyword === ".endif") {
      this.#blocks.pop();
      return;
    }
    if (block.hasElse) refuse("CFG_CONDITION", line, `${keyword} cannot follow .else`);
    block.hasElse = keyword === ".else";
    if (block.state !== "waiting") block.state = "done";
    else block.state = block.hasElse ? "taking" : this.#decide(line);
  }

  #decide(line: Line): Block["state"] {
    return evaluate(line, this.environment, this.warnings) ? "taking" : "waiting";
  }
}
