/** What is wrong with the nodes, and with callers that would be nodes. */
import type { RefusedCaller } from "../../peers/refused-callers.js";
import { CLASH_MESSAGE } from "../../peers/rivalry.js";
import type { PeerStatus } from "../../peers/status.js";
import type { CloseCode } from "../../protocol/errors.js";
import { escapeWord } from "../../protocol/text.js";
import type { ConnectionStatus, Door, NodeStatus } from "../../sync/index.js";
import { describeRefused } from "../peers.js";
import { each, roughly, when, type Findings, type Problem } from "./problem.js";

/** HAProxy calls again within seconds, so a caller that is silent for this long has given up. */
const CALLING_MS = 60_000;

const CHECK = "stickd check -f haproxy.cfg";
const SAME_TLS = "use TLS on both sides or on neither";
const CERTIFICATE = "give the node a certificate from an authority in --tls-ca";

const REFUSAL_FIXES: Partial<Record<CloseCode, string>> = {
  WRONG_NAME: "make the name in the node's peer line and stickd's --name the same",
  OWN_NAME: "give the node another localpeer, or stickd another --name",
  NOT_ADMITTED: "if it is your node, add its name with --peer",
  ADDRESS_NOT_ALLOWED: "if it is your node, add its address with --allow",
  NODE_NAME_TOO_LONG: "shorten --node-name, or the node's localpeer",
  TOO_MANY_CONNECTIONS: "raise --max-connections",
  TOO_MANY_NODES: "spread the nodes over more sidecars",
  TLS_EXPECTED: SAME_TLS,
  TLS_UNEXPECTED: SAME_TLS,
  TLS_FAILED: "see that the node's ca-file has the authority of --tls-cert",
  CERTIFICATE_MISSING: CERTIFICATE,
  CERTIFICATE_REJECTED: CERTIFICATE,
  CERTIFICATE_WRONG_NAME: "give the node a certificate that bears its localpeer name",
};

/** Any of the three can be missing: a name may be only configured, or only stored. */
export interface Member {
  readonly name: string;
  readonly node?: NodeStatus;
  readonly peer?: PeerStatus;
  readonly connection?: ConnectionStatus;
}

/** `--haproxy-cfg` admits the section's other sidecars too, which never call. */
function isSidecar({ name, isDialled, stateAgeMs }: PeerStatus): boolean {
  return name.startsWith("stickd") && !isDialled && stateAgeMs === undefined;
}

export function membersOf(door: Door, statuses: readonly PeerStatus[]): Member[] {
  const peers = new Map(
    statuses.filter((peer) => !isSidecar(peer)).map((peer) => [peer.name, peer]),
  );
  const nodes = new Map(door.describeNodes().map((node) => [node.name, node]));
  const connections = door.describeConnections();
  return [...new Set([...peers.keys(), ...nodes.keys()])].sort().map((name) => ({
    name: escapeWord(name),
    node: nodes.get(name),
    peer: peers.get(name),
    connection: connections.get(name),
  }));
}

/** Its own sidecar answers for it, unless this one is meant to dial it too. */
export function isElsewhere({ node, peer }: Member): boolean {
  return node?.presence === "elsewhere" && !peer?.isDialled;
}

function away({ name, node, peer }: Member, nowMs: number): Problem {
  const sinceMs = node?.absentSinceMs;
  const state =
    sinceMs === undefined ? "is not connected" : `has been away for ${roughly(nowMs - sinceMs)}`;
  const error = peer?.lastError;
  const why = error ? `; ${roughly(error.ageMs)} ago, ${error.message}` : "";
  const reach = peer?.isDialled ? "can be reached from stickd" : "can reach stickd";
  const retire = peer?.isConfigured
    ? "take it out of --peer or --haproxy-cfg"
    : `run: stickd forget peer ${forShell(name)}`;
  return {
    code: "NODE_AWAY",
    message: `${name} ${state}${why}`,
    fix: `see that its HAProxy runs and ${reach}; if it is gone for good, ${retire}`,
  };
}

function refusals(callers: readonly RefusedCaller[]): Findings {
  return each(
    callers.filter(({ ageMs }) => ageMs < CALLING_MS),
    (caller) => {
      const [{ name, address, message }] = describeRefused([caller]);
      return {
        code: "CALLER_REFUSED",
        message: `${name ?? "a caller"} at ${address} is refused: ${message}`,
        fix: REFUSAL_FIXES[caller.code] ?? "see that only HAProxy's peers sections call --bind",
      };
    },
  );
}

export function nodeProblems(
  members: readonly Member[],
  refused: readonly RefusedCaller[],
  nowMs: number,
): Findings[] {
  const own = members.filter((member) => !isElsewhere(member));
  const clashes = own.flatMap(({ name, peer }) => (peer?.clash ? [{ name, ...peer.clash }] : []));
  const syncing = own.flatMap(({ name, connection }) =>
    connection && connection.resync !== "finished" ? [{ name, ...connection }] : [],
  );
  return [
    when(own.length === 0, {
      code: "NO_NODES",
      message: "no node is connected",
      fix: `list stickd's --name and --bind in a peers section that has a table, and run: ${CHECK}`,
    }),
    refusals(refused),
    each(clashes, ({ name, addresses, fix }) => ({
      code: "DUPLICATE_NAME",
      message: `${name} at ${addresses.join(" and ")}: ${CLASH_MESSAGE}, so their counts are not summed`,
      fix,
    })),
    each(
      own.filter(({ connection }) => !connection),
      (member) => away(member, nowMs),
    ),
    each(syncing, ({ name, sinceMs }) => ({
      code: "NODE_OUT_OF_SYNC",
      message: `${name} connected ${roughly(nowMs - sinceMs)} ago, and its resync is not finished`,
      fix: "wait 10 s, or longer for large tables; if it lasts, check the node's load and its link",
    })),
  ];
}

/** A stranger chose the name, and the operator may paste the command. */
function forShell(word: string): string {
  return /^[\w.@:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
