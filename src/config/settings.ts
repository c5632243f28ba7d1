/**
 * The one schema that every setting passes through. Peer and table names leave it as the bytes that
 * they have on the wire.
 */
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { z } from "zod";
import { MAX_PEER_NAME_BYTES } from "../protocol/limits.js";
import { escapeText, toWireText } from "../protocol/text.js";
import { DEFAULT_ENGINE_OPTIONS, type Pair } from "../sync/options.js";
import { ANY_HOST, parseAddress, type Address } from "./address.js";
import { parseDurationMs, parseSize } from "./units.js";

export const DEFAULTS = {
  name: "stickd",
  bind: "127.0.0.1:10000",
  http: "127.0.0.1:8406",
} as const;

export interface PeerSetting {
  /** Without an address it may be a pattern, with `*` and `?`. */
  readonly name: string;
  readonly address?: Address;
}

export class SettingsError extends Error {
  override name = "SettingsError";
}

function parsedBy<T>(
  parse: (text: string) => T | undefined,
  expected: string,
): z.ZodType<T, string> {
  return z.string().transform((text, context) => {
    const value = parse(text);
    if (value !== undefined) return value;
    context.addIssue(`expected ${expected}, not "${escapeText(toWireText(text))}"`);
    return z.NEVER;
  });
}

/** The handshake ends a name at a space or a line's end. */
function parseName(text: string): string | undefined {
  const name = toWireText(text);
  return /^[!-~\x80-\xff]+$/.test(name) && name.length <= MAX_PEER_NAME_BYTES ? name : undefined;
}

function parsePeer(text: string): PeerSetting | undefined {
  const parts = text.split("=");
  const name = parseName(parts[0]);
  if (name === undefined || parts.length > 2) return undefined;
  if (parts.length === 1) return { name };
  const address = parseAddress(parts[1]);
  if (!address || address.port === 0 || address.host === ANY_HOST) return undefined;
  return { name, address };
}

function parsePair(text: string): Pair | undefined {
  const match = /^([^=\s]+)=([^=\s]+)$/.exec(text);
  if (!match || match[1] === match[2]) return undefined;
  return { local: toWireText(match[1]), cluster: toWireText(match[2]) };
}

function within(value: number | undefined, least: number, most = Infinity): number | undefined {
  return value !== undefined && value >= least && value <= most ? value : undefined;
}

function defaultDataDir(env: NodeJS.ProcessEnv): string {
  // systemd joins several state folders with colons.
  const fromSystemd = env.STATE_DIRECTORY?.split(":")[0];
  if (fromSystemd) return fromSystemd;
  const xdg = env.XDG_STATE_HOME;
  return join(xdg && isAbsolute(xdg) ? xdg : join(homedir(), ".local", "state"), "stickd");
}

const address = parsedBy(parseAddress, "HOST:PORT");

const fields = z.strictObject({
  name: parsedBy(parseName, `1 to ${MAX_PEER_NAME_BYTES} bytes with no space`).prefault(
    DEFAULTS.name,
  ),
  bind: address.prefault(DEFAULTS.bind),
  http: address.prefault(DEFAULTS.http),
  dataDir: parsedBy((text) => text || undefined, "a folder").optional(),
  peer: z.array(parsedBy(parsePeer, "NAME or NAME=HOST:PORT")).default([]),
  pair: z.array(parsedBy(parsePair, "LOCAL=CLUSTER, two different tables")).default([]),
  writeTo: parsedBy(
    (text) => (text === "native" || text === "emulate" ? text : undefined),
    "native or emulate",
  ).optional(),
  relay: z.boolean().default(DEFAULT_ENGINE_OPTIONS.relay),
  maxEntries: parsedBy(
    (text) => within(parseSize(text), 1, 2 ** 30),
    "a count from 1 to 1g, such as 50000 or 2m",
  ).default(DEFAULT_ENGINE_OPTIONS.maxEntries),
  forgetAfter: parsedBy(
    (text) => within(parseDurationMs(text), 1),
    "a duration above 0, such as 90s or 1h",
  ).default(DEFAULT_ENGINE_OPTIONS.forgetAfterMs),
});

type Fields = z.output<typeof fields>;

export type Settings = Readonly<Fields & { dataDir: string }>;

function whyNotDialled(
  name: string,
  index: number,
  dialled: readonly string[],
): string | undefined {
  if (/[*?]/.test(name)) return "is a pattern, which cannot have an address";
  return dialled.indexOf(name) < index ? "has more than one address" : undefined;
}

function checkDialled(settings: Fields, context: z.RefinementCtx): void {
  const dialled = settings.peer.filter((peer) => peer.address).map((peer) => peer.name);
  for (const [index, name] of dialled.entries()) {
    const problem =
      name === settings.name ? "is this sidecar's own name" : whyNotDialled(name, index, dialled);
    if (!problem) continue;
    context.addIssue({ code: "custom", path: ["peer"], message: `${escapeText(name)} ${problem}` });
  }
}

const schema = fields.superRefine(checkDialled, { when: ({ issues }) => issues.length === 0 });

/** Takes flags by their camel-case names. Throws a `SettingsError` that names the first bad one. */
export function parseSettings(flags: unknown, env: NodeJS.ProcessEnv): Settings {
  const result = schema.safeParse(flags);
  if (!result.success) {
    const [{ path, message }] = result.error.issues;
    const flag = path.at(0)?.toString().replace(/[A-Z]/g, "-$&").toLowerCase();
    throw new SettingsError(flag ? `--${flag}: ${message}` : message);
  }
  return { ...result.data, dataDir: resolve(result.data.dataDir ?? defaultDataDir(env)) };
}
