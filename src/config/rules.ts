/** What must hold between settings, whichever sources they came from. */
import { MAX_NODE_NAME_BYTES, nodeName } from "../peers/node-name.js";
import { isLoopback } from "../peers/ranges.js";
import { escapeText } from "../protocol/text.js";
import { formatAddress } from "../peers/address.js";
import { engineOptions } from "./engine-options.js";
import type { Key, Values } from "./schema.js";

export interface Conflict {
  readonly key: Key;
  /** The position in a list. */
  readonly index?: number;
  readonly message: string;
}

/** The protocol has no authentication: whoever reaches the port can set any counter or ban. */
export function findExposure({ bind, allow, tlsCa }: Values): Conflict | undefined {
  if (isLoopback(bind.host) || allow.length > 0 || tlsCa !== undefined) return undefined;
  const message =
    `${formatAddress(bind)} is beyond loopback, so anyone who reaches it could read and change ` +
    "the tables; add --allow with the nodes' range (such as --allow 10.0.0.0/24), " +
    "or demand certificates with --tls-cert, --tls-key and --tls-ca";
  return { key: "bind", message };
}

function* unmetNeeds(values: Values): Generator<Conflict> {
  const { tlsCert, tlsKey, tlsCa, tlsVerifyName, localpeer, haproxyCfg } = values;
  if (tlsCert && !tlsKey) yield { key: "tlsCert", message: "needs --tls-key too" };
  if (tlsKey && !tlsCert) yield { key: "tlsKey", message: "needs --tls-cert too" };
  if (tlsCa && !tlsCert) yield { key: "tlsCa", message: "needs --tls-cert and --tls-key too" };
  if (tlsVerifyName && !tlsCa) yield { key: "tlsVerifyName", message: "needs --tls-ca too" };
  if (values.redisCa && !values.redis?.isTls) {
    yield { key: "redisCa", message: "needs --redis with a rediss:// URL too" };
  }
  if (localpeer && haproxyCfg.length === 0) {
    yield { key: "localpeer", message: "needs --haproxy-cfg too; --name is stickd's own name" };
  }
}

function* peerConflicts(values: Values): Generator<Conflict> {
  const dialled = new Set<string>();
  for (const [index, { name, address }] of values.peer.entries()) {
    if (!address) continue;
    let problem: string | undefined;
    if (name === values.name) problem = "is this sidecar's own name";
    if (/[*?]/.test(name)) problem = "is a pattern, which cannot have an address";
    if (dialled.has(name)) problem = "has more than one address";
    if (problem) yield { key: "peer", index, message: `${escapeText(name)} ${problem}` };
    dialled.add(name);
  }
}

function* nodeConflicts({ peer: peers, nodeName: template }: Values): Generator<Conflict> {
  const peerOf = new Map<string, string>();
  for (const [index, { name, address }] of peers.entries()) {
    if (!address) continue;
    const node = nodeName(template, name, address.host);
    const rival = peerOf.get(node);
    if (rival !== undefined) {
      const both = `${escapeText(rival)} and ${escapeText(name)}`;
      const message = `${both} would both be the node ${escapeText(node)}; add {peer} to --node-name`;
      yield { key: "peer", index, message };
    }
    if (node.length > MAX_NODE_NAME_BYTES) {
      const message = `--node-name gives ${escapeText(name)} a name of over ${MAX_NODE_NAME_BYTES} bytes`;
      yield { key: "peer", index, message };
    }
    peerOf.set(node, name);
  }
}

/** Whether two written names can stand for one table. A peers section's name is not on the wire. */
function isSameTable(one: string, other: string): boolean {
  const bare = (name: string): string => name.slice(name.indexOf("/") + 1);
  return bare(one) === bare(other);
}

function* pairConflicts({ pair: pairs }: Values): Generator<Conflict> {
  for (const [index, { local, cluster }] of pairs.entries()) {
    const rival = pairs
      .slice(0, index)
      .find((other) => isSameTable(other.cluster, cluster) && !isSameTable(other.local, local));
    if (rival) {
      const locals = `${escapeText(rival.local)} and ${escapeText(local)}`;
      const message = `${escapeText(cluster)} is paired with both ${locals}; a cluster table sums one local table`;
      yield { key: "pair", index, message };
    }
    if (pairs.some((other, at) => at !== index && isSameTable(other.cluster, local))) {
      const message = `${escapeText(local)} cannot be both a local and a cluster table`;
      yield { key: "pair", index, message };
    }
  }
}

function* tableConflicts({ tables, pair: pairs }: Values): Generator<Conflict> {
  for (const [index, { name, role }] of tables.entries()) {
    if (!role) continue;
    const isLocal = pairs.some(({ local }) => isSameTable(local, name));
    const isCluster = pairs.some(({ cluster }) => isSameTable(cluster, name));
    const isRepeat = tables
      .slice(0, index)
      .some((other) => other.name === name && other.role && other.role !== role);
    if (isRepeat) yield { key: "tables", index, message: `${escapeText(name)} has two roles` };
    if ((isLocal && role !== "local") || (isCluster && role !== "cluster" && role !== "others")) {
      const side = isLocal ? "local" : "cluster";
      const message = `${escapeText(name)} is the ${side} table of a pair, so its role cannot be ${role}`;
      yield { key: "tables", index, message };
    }
  }
}

function* suffixConflicts(values: Values): Generator<Conflict> {
  const lists = Object.values({ ...engineOptions(values).suffixes });
  const all = lists.flatMap((list) => [...new Set(list)]);
  const repeated = all.find((suffix, index) => all.indexOf(suffix) < index);
  if (repeated) yield { key: "suffixes", message: `${escapeText(repeated)} stands for two roles` };
}

export function findConflict(values: Values): Conflict | undefined {
  const rules = [unmetNeeds, peerConflicts, nodeConflicts, pairConflicts, tableConflicts, suffixConflicts];
  return rules.flatMap((rule) => [...rule(values)]).at(0) ?? findExposure(values);
}
