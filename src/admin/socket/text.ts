/** Replies as the socket's text: `name=value` words, in the manner of HAProxy's runtime API. */
import { escapeWord, toWireText } from "../../protocol/text.js";
import type { RecordedChange } from "../changes/change.js";
import { describeChange } from "../changes/describe.js";
import type { Info, TableSummary } from "../commands.js";
import type { HistoryView } from "../history.js";
import type { PeerView, RefusedView } from "../peers.js";
import type { SitesView } from "../sites.js";
import { statusLines } from "../status/text.js";
import type { EntryView, KeyDetail } from "../tables/view.js";
import { USAGE } from "./grammar.js";
import type { Reply } from "./replies.js";

type Scalar = string | number | boolean | undefined;

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

function pairs(values: Readonly<Record<string, Scalar>>): string {
  return Object.entries(values)
    .flatMap(([name, value]) => (value === undefined ? [] : [`${snakeCase(name)}=${value}`]))
    .join(" ");
}

function heading({ name, keyType, maxEntries = 0, entries, role }: TableSummary): string {
  return `# table: ${name}, type: ${keyType ?? "-"}, size:${maxEntries}, used:${entries}, role: ${role}`;
}

export function entryLine({ key, expireMs, data }: EntryView): string {
  let line = `key=${key} exp=${expireMs}`;
  for (const field in data) line += ` ${field}=${data[field]}`;
  return line;
}

/** Stand-ins such as "(an operator)" must be one word here. */
function asWord(peer: string): string {
  return peer.replaceAll(" ", "_");
}

function keyLines(entry: KeyDetail): string[] {
  const { setBy, parts = [], tags = [], reason } = entry;
  return [
    entryLine(entry),
    ...(setBy === undefined ? [] : [`  set_by=${asWord(setBy)}`]),
    ...parts.map(
      ({ peer, expireMs, data }) => `  ${pairs({ part: asWord(peer), exp: expireMs, ...data })}`,
    ),
    ...tags.map(
      ({ field, ...tag }) => `  ${pairs({ tag: field, ...tag, setBy: asWord(tag.setBy) })}`,
    ),
    ...(reason
      ? [`  ${pairs({ reason: reasonWord(reason.text), via: reason.via, ageMs: reason.ageMs })}`]
      : []),
  ];
}

function reasonWord(text: string | undefined): string | undefined {
  return text && escapeWord(toWireText(text));
}

function changeLine(change: RecordedChange): string {
  const { time, via, entries, reason } = change;
  return `${pairs({ time, via, entries, reason: reasonWord(reason) })} ${describeChange(change)}`;
}

function historyLines({ table, fields, buckets, limit, ...rest }: HistoryView): string[] {
  const { value, ...hit } = limit ?? {};
  return [
    `# table: ${table} ${pairs({ ...rest, fields: fields.join() })}`,
    // A day has too many lines for `pairs` to make in one turn.
    ...buckets.flatMap(({ time, keys, p50, p90, p99, max, over, top }) => [
      `time=${time} keys=${keys} p50=${p50} p90=${p90} p99=${p99} max=${max}${limit ? ` over=${over}` : ""}`,
      ...top.map((heavy) => `  key=${heavy.key} value=${heavy.value}`),
    ]),
    ...(limit ? [pairs({ limit: value, ...hit })] : []),
  ];
}

function peerLines({ name, lastError, clash, tables, ...peer }: PeerView): string[] {
  return [
    pairs({ id: name, ...peer }),
    ...(lastError
      ? [`  ${pairs({ lastError: lastError.code, ageMs: lastError.ageMs })} ${lastError.message}`]
      : []),
    ...(clash
      ? [`  ${pairs({ clash: clash.addresses.join(), ageMs: clash.ageMs })} ${clash.message}`]
      : []),
    ...tables.flatMap(({ name: table, mismatches, ...counts }) => [
      `  ${pairs({ table, ...counts })}`,
      ...mismatches.map(({ code, message }) => `    mismatch=${code} ${message}`),
    ]),
  ];
}

function refusedLine({ code, message, ...caller }: RefusedView): string {
  return `${pairs({ refused: code, ...caller })} ${message}`;
}

function siteLines({ redis, sidecars = [] }: SitesView): string[] {
  if (!redis) return [];
  const { url, error, id, ...state } = redis;
  return [
    pairs({ redis: url, ...state, ownId: id }),
    ...(error ? [`  ${error}`] : []),
    ...sidecars.map(({ name, id: sidecarId, nodes, ...rest }) =>
      pairs({ sidecar: name, sidecarId, ...rest, nodes: nodes.join() }),
    ),
  ];
}

function infoLines({ peers, storage, ...plain }: Info): string[] {
  const lines = (prefix: string, values: object): string[] =>
    Object.entries(values).map(([field, value]) => {
      const name = prefix + snakeCase(field);
      return `${name[0].toUpperCase()}${name.slice(1)}: ${String(value)}`;
    });
  return [...lines("", plain), ...lines("peers_", peers), ...lines("storage_", storage)];
}

export function textOf(reply: Reply): string[] {
  switch (reply.kind) {
    case "help":
      return Object.values(USAGE).flatMap((usage) => usage.split(/ \| (?=show|clear)/));
    case "info":
      return infoLines(reply.info);
    case "status":
      return statusLines(reply.status);
    case "peers":
      return [
        ...reply.peers.flatMap(peerLines),
        ...reply.refused.map(refusedLine),
        ...siteLines(reply.sites),
      ];
    case "tables":
      return reply.tables.map(heading);
    case "heading":
      return [heading(reply.table)];
    case "entries":
      return reply.entries.map(entryLine);
    case "key":
      return [heading(reply.table), ...(reply.entry ? keyLines(reply.entry) : [])];
    case "top":
      return [heading(reply.table), ...reply.ranking.entries.map(entryLine)];
    case "found":
      return reply.found.tables.flatMap(({ table, entry }) => [
        `# table: ${table}`,
        ...keyLines(entry),
      ]);
    case "changes":
      return reply.changes.map(changeLine);
    case "history":
      return historyLines(reply.history);
    case "change": {
      const { written, removed, tables, heldIn, warnings = [] } = reply.change;
      const { stored, applied, pending, elsewhere, expireMs: exp } = reply.change;
      return [
        pairs({
          stored,
          applied: applied?.join(),
          pending: pending?.join(),
          elsewhere: elsewhere?.join(),
          exp,
          written,
          removed,
          tables: tables?.join(),
          heldIn: heldIn?.join(),
        }),
        ...warnings.map((warning) => `warning: ${warning}`),
      ];
    }
  }
}
