/** What all sources of settings have in common, and the three that need no file. */
import { toWireText } from "../protocol/text.js";
import type { Notify } from "../notice.js";
import { ALL_SETTINGS, schema, type Values } from "./schema.js";
import { suggest } from "./suggest.js";
import { kebabCase } from "./values.js";

export class SettingsError extends Error {
  override name = "SettingsError";
}

/** Kebab-case keys and list positions, from the top. */
export type Path = readonly PropertyKey[];

export interface Source {
  readonly values: Partial<Values>;
  /** Where the user wrote a value: the flag, the variable, or the file, line and key. */
  locate(path: Path): string;
}

/** Passes what a user wrote through the schema. The error has a line for each bad value. */
export function readSource(written: unknown, locate: Source["locate"]): Source {
  const result = schema.safeParse(written);
  if (result.success) return { values: result.data, locate };
  const lines = result.error.issues.map((issue) => {
    const key = issue.code === "unrecognized_keys" ? [issue.keys[0]] : [];
    return `${locate([...issue.path, ...key])}: ${issue.message}`;
  });
  throw new SettingsError(lines.join("\n"));
}

function flagAt(path: Path): string {
  return `--${String(path[0])}`;
}

export function defaultSource(): Source {
  const written = ALL_SETTINGS.map(([key, setting]) => [
    kebabCase(key),
    setting.isList ? [] : setting.default,
  ]);
  return readSource(Object.fromEntries(written), flagAt);
}

/** Takes flags by their camel-case names. */
export function flagSource(flags: Readonly<Record<string, unknown>>): Source {
  const written = Object.entries(flags).map(([key, value]) => [
    kebabCase(key),
    typeof value === "boolean" ? String(value) : value,
  ]);
  return readSource(Object.fromEntries(written), flagAt);
}

const PREFIX = "STICKD_";

function variableFor(key: string): string {
  return PREFIX + kebabCase(key).replaceAll("-", "_").toUpperCase();
}

/** Kubernetes sets these in every pod, for each service whose name begins with `stickd`. */
function isServiceLink(variable: string, value: string): boolean {
  return (
    /_(SERVICE_(HOST|PORT(_\w+)?)|PORT_\d+_(TCP|UDP|SCTP)(_\w+)?)$/.test(variable) ||
    (variable.endsWith("_PORT") && /^(tcp|udp|sctp):\/\//.test(value))
  );
}

/** An empty variable counts as unset. An unknown one only warns, since others set them too. */
export function environmentSource(env: NodeJS.ProcessEnv, notify: Notify): Source {
  const written: Record<string, unknown> = {};
  const known = [variableFor("config")];
  for (const [key, { isList, isPath, isFileOnly }] of ALL_SETTINGS) {
    if (isFileOnly) continue;
    known.push(variableFor(key));
    const text = env[variableFor(key)]?.trim();
    if (!text) continue;
    const separator = isPath ? /\s*,\s*/ : /[\s,]+/;
    written[kebabCase(key)] = isList ? text.split(separator).filter(Boolean) : text;
  }
  const endings = known.map((variable) => variable.slice(PREFIX.length));
  for (const [variable, value = ""] of Object.entries(env)) {
    if (!variable.startsWith(PREFIX) || known.includes(variable)) continue;
    if (isServiceLink(variable, value)) continue;
    const hint = suggest(variable.slice(PREFIX.length), endings, PREFIX);
    notify({
      level: "warn",
      code: "UNKNOWN_VARIABLE",
      message: "a variable names no setting, and is ignored",
      fields: { variable: toWireText(variable) + hint },
    });
  }
  return readSource(written, (path) => variableFor(String(path[0])));
}
