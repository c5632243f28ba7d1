/** Evaluates what follows `.if` and `.elif`. */
import { escapeText } from "../../protocol/text.js";
import { versionIsAtLeast, type Environment } from "./environment.js";
import { quote, refuse, type Line } from "./line.js";
import type { ConfigWarning } from "./model.js";
import { matchAt, readCall } from "./words.js";

const MAX_DEPTH = 1024;
const ASSUMED_OPENSSL = "3.5";
/** What the usual Linux builds have. */
const ASSUMED_FEATURES = new Set(
  `ACCEPT4 ACME BACKTRACE CPU_AFFINITY CRYPT_H DL EPOLL GETADDRINFO LIBCRYPT LINUX_CAP LINUX_SPLICE
  LINUX_TPROXY LUA MATH NETFILTER NS OPENSSL PCRE2 PCRE2_JIT POLL PRCTL PROMEX QUIC RT SLZ SSL TFO
  THREAD THREAD_DUMP TPROXY`.split(/\s+/),
);
const ASSUMED_ENABLED = /^(POLL|EPOLL|SPLICE|GETADDRINFO|REUSEPORT|FAST-FORWARD)$/;

interface Predicate {
  readonly arity: number;
  readonly test: (args: readonly string[], environment: Environment) => boolean;
  readonly asksAboutBuild?: true;
}

function aboutBuild(test: (arg: string, environment: Environment) => boolean): Predicate {
  return { arity: 1, test: ([arg], environment) => test(arg, environment), asksAboutBuild: true };
}

const PREDICATES = new Map<string, Predicate>([
  ["defined", { arity: 1, test: ([name], environment) => environment.get(name) !== undefined }],
  ["streq", { arity: 2, test: ([a, b]) => a === b }],
  ["strneq", { arity: 2, test: ([a, b]) => a !== b }],
  ["strstr", { arity: 2, test: ([a, b]) => a.includes(b) }],
  ["feature", aboutBuild((name) => ASSUMED_FEATURES.has(name))],
  ["enabled", aboutBuild((name) => ASSUMED_ENABLED.test(name))],
  ["version_atleast", aboutBuild((wanted, environment) => environment.isAtLeast(wanted))],
  ["version_before", aboutBuild((wanted, environment) => !environment.isAtLeast(wanted))],
  ["openssl_version_atleast", aboutBuild((wanted) => versionIsAtLeast(ASSUMED_OPENSSL, wanted))],
  ["openssl_version_before", aboutBuild((wanted) => !versionIsAtLeast(ASSUMED_OPENSSL, wanted))],
  ["ssllib_name_startswith", aboutBuild((prefix) => "OpenSSL".startsWith(prefix))],
  ["awslc_api_atleast", aboutBuild(() => false)],
  ["awslc_api_before", aboutBuild(() => false)],
  ["fips_mode", { arity: 0, test: () => false, asksAboutBuild: true }],
]);

const ARITIES = ["no argument", "one argument", "two arguments"];
const INTEGER = /[+-]?(?:0x([\da-f]+)|(\d+))/iy;

class Parser {
  readonly assumptions: string[] = [];
  readonly #text: string;
  #at = 0;

  constructor(
    private readonly line: Line,
    private readonly environment: Environment,
  ) {
    this.#text = line.words.slice(1).join(" ").trim();
  }

  evaluate(): boolean {
    if (this.#text === "") return false;
    const result = this.#anyOf(0);
    if (this.#at < this.#text.length) this.#expected("&& or ||");
    return result;
  }

  #anyOf(depth: number): boolean {
    if (depth > MAX_DEPTH) this.#expected(`at most ${MAX_DEPTH} levels of parentheses`);
    let result = this.#allOf(depth);
    while (this.#take("||")) result = this.#allOf(depth) || result;
    return result;
  }

  #allOf(depth: number): boolean {
    let result = this.#term(depth);
    while (this.#take("&&")) result = this.#term(depth) && result;
    return result;
  }

  #term(depth: number): boolean {
    let isNegated = false;
    while (this.#take("!")) isNegated = !isNegated;
    if (!this.#take("(")) return this.#atom() !== isNegated;
    const result = this.#anyOf(depth + 1);
    if (!this.#take(")")) this.#expected(")");
    return result !== isNegated;
  }

  #atom(): boolean {
    const integer = matchAt(INTEGER, this.#text, this.#at);
    if (integer) {
      this.#at += integer[0].length;
      return /[^0]/.test(integer.at(1) ?? integer[2]);
    }
    const call = readCall(this.#text, this.#at);
    const predicate = call && PREDICATES.get(call.name);
    if (!predicate) this.#expected("a number or a predicate such as defined(NAME)");
    const arity = call.args.join() === "" ? 0 : call.args.length;
    if (arity !== predicate.arity) this.#expected(`${call.name} with ${ARITIES[predicate.arity]}`);
    const result = predicate.test(call.args, this.environment);
    if (predicate.asksAboutBuild) {
      const written = escapeText(this.#text.slice(this.#at, call.end));
      this.assumptions.push(`${written} is taken as ${String(result)}`);
    }
    this.#at = call.end;
    return result;
  }

  #take(token: string): boolean {
    while (/[ \t]/.test(this.#text.charAt(this.#at))) this.#at++;
    if (!this.#text.startsWith(token, this.#at)) return false;
    this.#at += token.length;
    return true;
  }

  #expected(what: string): never {
    const rest = this.#text.slice(this.#at);
    const found = rest === "" ? "the end of the line" : quote(rest);
    refuse("CFG_CONDITION", this.line, `expected ${what}, found ${found}`);
  }
}

export function evaluate(line: Line, environment: Environment, warnings: ConfigWarning[]): boolean {
  const parser = new Parser(line, environment);
  const result = parser.evaluate();
  if (parser.assumptions.length > 0) {
    const build = `assuming a usual Linux build of HAProxy ${environment.version}`;
    const message = `${build}: ${parser.assumptions.join(", ")}`;
    warnings.push({ code: "CFG_BUILD_ASSUMED", file: line.file, line: line.line, message });
  }
  return result;
}
