/**
 * haproxy.cfg as a source of settings. Only the peers sections that list this sidecar count, and
 * nothing is taken that the user has settled elsewhere.
 */
import { isLoopback } from "../peers/ranges.js";
import { escapeText, escapeWord, toWireText } from "../protocol/text.js";
import type { Notify } from "../notice.js";
import { isNameFor, Roles } from "../sync/index.js";
import { formatAddress } from "../peers/address.js";
import { engineOptions } from "./engine-options.js";
import {
  HaproxyConfigError,
  type ConfigPeer,
  type ConfigTable,
  type HaproxyConfig,
  type Place,
} from "./haproxy/model.js";
import { readHaproxyConfig } from "./haproxy/read.js";
import type { Values } from "./schema.js";
import { readSource, SettingsError, type Source } from "./sources.js";
import { suggest } from "./suggest.js";
import { isDiallable, MAX_COUNT } from "./values.js";

/** A value as a user would write it, and the line that it comes from. */
interface Taken {
  readonly place: Place;
  readonly value: unknown;
}

function at({ file, line }: Place): string {
  return `${file}:${line}`;
}

/** A bare `=` would split a peer or a pair. */
function written(name: string): string {
  return escapeWord(name).replaceAll("\\=", "\\x3D").replaceAll("\\ ", "\\x20");
}

function read(given: Values, env: NodeJS.ProcessEnv): HaproxyConfig {
  const localPeer = given.localpeer && Buffer.from(given.localpeer, "latin1").toString();
  try {
    return readHaproxyConfig(given.haproxyCfg, { env, localPeer, version: given.haproxyVersion });
  } catch (error) {
    throw error instanceof HaproxyConfigError ? new SettingsError(error.message) : error;
  }
}

function notListed(config: HaproxyConfig, { name, haproxyCfg }: Values): SettingsError {
  const others = config.sections
    .flatMap(({ disabled, peers }) => (disabled ? [] : peers))
    .flatMap((peer) => (peer.isLocal ? [] : escapeText(peer.name)));
  const shown = escapeText(name);
  return new SettingsError(
    `${haproxyCfg.join(", ")}: no enabled peers section lists ${shown}${suggest(shown, others)}; ` +
      `add "peer ${shown} HOST:PORT" to one, or give this sidecar's name with --name`,
  );
}

function takeBind([own, ...repeats]: readonly ConfigPeer[]): string {
  const name = escapeText(own.name);
  if (!own.address) {
    throw new SettingsError(`${at(own)}: ${name} has no TCP host and port; give --bind`);
  }
  const value = formatAddress(own.address);
  const rival = repeats.find(({ address }) => !address || formatAddress(address) !== value);
  if (rival) {
    throw new SettingsError(`${at(rival)}: ${name} has another address at ${at(own)}; give --bind`);
  }
  return value;
}

function takePeers(lines: readonly ConfigPeer[], own: ConfigPeer, given: Values): Taken[] {
  // The file's loopback is ours only if HAProxy reaches us through it.
  const sharesLoopback = own.address !== undefined && isLoopback(own.address.host);
  const seen = new Set([own.name, ...given.peer.map(({ name }) => name)]);
  return lines.flatMap((line) => {
    const { name, address, ssl, isLocal } = line;
    if (seen.has(name)) return [];
    seen.add(name);
    const isDialled =
      address &&
      isDiallable(address) &&
      (sharesLoopback || !isLoopback(address.host)) &&
      ssl === (given.tlsCert !== undefined) &&
      (isLocal || !name.startsWith("stickd"));
    return { place: line, value: written(name) + (isDialled ? `=${formatAddress(address)}` : "") };
  });
}

/** What `write-to` shows: that a known pair has it, or a pair that the names do not tell. */
function readWriteTo(
  tables: readonly ConfigTable[],
  given: Values,
): { table: ConfigTable; newLocal?: ConfigTable }[] {
  const roles = new Roles(engineOptions(given));
  roles.survey([tables.map(({ name }) => name)]);
  const locals = tables
    .map(({ name }) => roles.roleOf(name))
    .filter(({ role }) => role === "local");
  const isSettled = (name: string): boolean =>
    given.tables.some((table) => table.role === "shared" && isNameFor(table.name, name)) ||
    given.pair.some(({ cluster }) => isNameFor(cluster, name));
  return tables.flatMap((table) => {
    const target = tables.find(({ id }) => id === table.writeTo);
    if (!target || target === table) return [];
    const [from, to] = [roles.roleOf(table.name), roles.roleOf(target.name)];
    if (from.role === "local" || from.role === "ignored") return [];
    if (from.role !== "shared" && locals.some(({ stem }) => stem === from.stem)) {
      return to.role === "local" && to.stem === from.stem ? { table } : [];
    }
    const isFree = to.role === "local" || (to.role === "shared" && !isSettled(target.name));
    return isFree && !isSettled(table.name) ? { table, newLocal: target } : [];
  });
}

function takeTables(
  tables: readonly ConfigTable[],
  given: Values,
  notify: Notify,
): Record<"pair" | "tables", Taken[]> {
  const links = readWriteTo(tables, given);
  const pairs = links.flatMap(({ table, newLocal }) => {
    if (!newLocal) return [];
    const fields = { local: newLocal.id, cluster: table.id, at: toWireText(at(table)) };
    notify({ level: "info", code: "CFG_PAIR", message: "write-to pairs two tables", fields });
    return { place: table, value: `${written(newLocal.name)}=${written(table.name)}` };
  });
  // The first match counts, and a proxy's `t` also matches `/t`.
  const ordered = ["peers", "proxy"].flatMap((kind) =>
    tables.filter(({ owner }) => owner.kind === kind),
  );
  const settings = ordered.map((table) => {
    const isNative = !given.writeTo && links.some((link) => link.table === table);
    const value = {
      name: written(table.name),
      size: table.size > 0 ? String(Math.min(table.size, MAX_COUNT)) : undefined,
      "brates-factor": String(table.bratesFactor),
      "write-to": isNative ? "native" : undefined,
    };
    return { place: table, value };
  });
  return { pair: pairs, tables: settings };
}

function remark(config: HaproxyConfig, own: ConfigPeer, given: Values, notify: Notify): void {
  for (const warning of config.warnings) {
    const fields = { at: toWireText(at(warning)), detail: toWireText(warning.message) };
    const message = "haproxy.cfg may read differently to HAProxy";
    notify({ level: "warn", code: warning.code, message, fields });
  }
  const fields = { at: toWireText(at(own)) };
  if (own.ssl !== (given.tlsCert !== undefined)) {
    const message = own.ssl
      ? "haproxy.cfg calls stickd with ssl, but stickd has no --tls-cert"
      : "stickd speaks TLS, but haproxy.cfg calls it without ssl";
    notify({ level: "warn", code: "CFG_TLS_DIFFERS", message, fields });
  }
  if (given.peer.length > 0) return;
  // Each node's file usually lists only that node, so a sidecar that others can reach needs more.
  notify({
    level: own.address && isLoopback(own.address.host) ? "info" : "warn",
    code: "CFG_PEERS_ONLY",
    message:
      "only the peers in haproxy.cfg are admitted; add other nodes with --peer, as in 'lb-*'",
    fields,
  });
}

/** `given` is what the other sources and the defaults say. The lists are in addition to theirs. */
export function haproxySource(
  given: Values,
  hasBind: boolean,
  env: NodeJS.ProcessEnv,
  notify: Notify,
): Source {
  const config = read(given, env);
  const isOwn = ({ name }: ConfigPeer): boolean => name === given.name;
  const sections = config.sections.filter(({ disabled, peers }) => !disabled && peers.some(isOwn));
  const lines = sections.flatMap(({ peers }) => peers);
  const own = lines.find(isOwn);
  if (!own) throw notListed(config, given);
  if (own.isLocal) {
    throw new SettingsError(
      `${at(own)}: ${escapeText(own.name)} is HAProxy's own name here; ` +
        "give HAProxy's name with -L and this sidecar's with --name",
    );
  }
  remark(config, own, given, notify);
  const tables = config.tables.filter(({ peers }) => sections.some(({ name }) => name === peers));
  const lists: Record<string, Taken[]> = {
    peer: takePeers(lines, own, given),
    ...takeTables(tables, given, notify),
  };
  const values: Record<string, unknown> = hasBind ? {} : { bind: takeBind(lines.filter(isOwn)) };
  for (const [key, list] of Object.entries(lists)) values[key] = list.map(({ value }) => value);
  return readSource(values, ([key, index]) =>
    at(key === "bind" ? own : lists[String(key)][Number(index)].place),
  );
}
