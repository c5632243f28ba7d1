/** Reads a haproxy.cfg and runs every check on it. What the reader refuses is a finding too. */
import { matchesPattern } from "../../peers/admission.js";
import type { EngineOptions } from "../../sync/index.js";
import {
  HaproxyConfigError,
  type ErrorCode,
  type HaproxyConfig,
  type ReadOptions,
  type WarningCode,
} from "../haproxy/model.js";
import { readHaproxyConfig } from "../haproxy/read.js";
import type { Finding } from "./finding.js";
import { checkKeys } from "./keys.js";
import { checkNamed } from "./named.js";
import { checkOrphans } from "./orphans.js";
import { checkCounters, Reads } from "./reads.js";
import { assignRoles, Pairs, type CheckedTable } from "./roles.js";
import { checkRules } from "./rules.js";
import { checkHandover, checkSections, checkUnserved } from "./sections.js";
import { checkStats } from "./stats.js";
import { checkTables } from "./tables.js";
import { Usage } from "./usage.js";
import { checkWritten } from "./written.js";

export interface CheckOptions extends ReadOptions {
  readonly engine: EngineOptions;
  /** Names and patterns, as wire text, of the peers that are not HAProxy nodes. */
  readonly sidecars: readonly string[];
  /** Whether `serve` is given `--haproxy-cfg`. */
  readonly readsHaproxyCfg?: boolean;
}

export interface Report {
  /** Undefined if the configuration could not be read to its end. */
  readonly tables: readonly CheckedTable[] | undefined;
  /** In the order of the files and their lines. */
  readonly findings: readonly Finding[];
}

const ASK_HAPROXY = 'correct the line; "haproxy -c" may say more';

const READER_FIXES: Readonly<Record<ErrorCode | WarningCode, string>> = {
  CFG_UNREADABLE: "give -f what HAProxy is given, as a user who can read it",
  CFG_ENCODING: "save the file as UTF-8 without a byte-order mark",
  CFG_SYNTAX: ASK_HAPROXY,
  CFG_CONDITION: ASK_HAPROXY,
  CFG_ALERT: "do what the alert says, or run check with the variables that HAProxy has",
  CFG_BAD_PEER: ASK_HAPROXY,
  CFG_BAD_TABLE: ASK_HAPROXY,
  CFG_DUPLICATE: "rename or remove one of the two",
  CFG_UNKNOWN_NAME: "correct the name, or add -f for the file that defines it",
  CFG_BUILD_ASSUMED: 'compare with "haproxy -vv"; for a version, give --haproxy-version',
  CFG_VARIABLE_UNSET: "run check with the variables that HAProxy has",
  CFG_WARNING_DIRECTIVE: "do what the file's own warning says",
};

function checkConfig(config: HaproxyConfig, options: CheckOptions): Report {
  const { engine, sidecars, readsHaproxyCfg = false } = options;
  const tables = assignRoles(config, engine);
  const isSidecar = (name: string): boolean => sidecars.some((each) => matchesPattern(each, name));
  const served = new Set<string | undefined>(
    config.sections
      .filter(({ peers }) => peers.some(({ name, isLocal }) => !isLocal && isSidecar(name)))
      .map(({ name }) => name),
  );
  const reached = tables.filter(({ isReplicated, peers }) => isReplicated && served.has(peers));
  const [pairs, usage] = [new Pairs(tables), new Usage(config.uses)];
  const orphans = checkOrphans(tables, pairs, usage);
  const all = [
    ...config.warnings.map(({ code, file, line, message }): Finding => {
      return { severity: "warning", code, file, line, message, fix: READER_FIXES[code] };
    }),
    ...checkSections(config, tables, isSidecar),
    ...(served.size === 0 ? checkUnserved(config, tables) : []),
    ...(/^[12]\./.test(options.version ?? "") ? [] : checkHandover(config, tables, served)),
    ...checkTables(tables, pairs),
    ...orphans.findings,
    ...new Reads(tables, pairs, usage, orphans.explained).check(config.uses),
    ...checkKeys(tables, config.uses),
    ...checkNamed(tables, engine),
    ...checkCounters(config.uses),
    ...checkRules(tables, pairs, usage),
    ...checkWritten(reached, config.uses, { forgetAfterMs: engine.forgetAfterMs, readsHaproxyCfg }),
    ...checkStats(reached, config, usage),
  ];
  // One rule can reach a table by several routes.
  const findings = [...new Map(all.map((each) => [JSON.stringify(each), each])).values()];
  const order = new Map(config.files.map((file, index) => [file, index]));
  findings.sort((a, b) => (order.get(a.file) ?? 0) - (order.get(b.file) ?? 0) || a.line - b.line);
  return { tables, findings };
}

/** `paths` make one configuration, as HAProxy's `-f` do. */
export function checkFiles(paths: readonly string[], options: CheckOptions): Report {
  try {
    return checkConfig(readHaproxyConfig(paths, options), options);
  } catch (error) {
    if (!(error instanceof HaproxyConfigError)) throw error;
    const { code, file, line, reason: message } = error;
    const fix = READER_FIXES[code];
    return { tables: undefined, findings: [{ severity: "error", code, file, line, message, fix }] };
  }
}
