/**
 * What identifies a node. Admission goes by the name that a peer gives; all that comes after it
 * goes by the name that `--node-name` makes of that.
 */
import { isIP, isIPv6, SocketAddress } from "node:net";
import { MAX_PEER_NAME_BYTES } from "../protocol/limits.js";
import type { PeerSetting } from "./options.js";
import { unmapHost } from "./ranges.js";

/** Text is one character per byte. */
export type NodeTemplate = readonly ("peer" | "address" | { readonly text: string })[];

/** The disk, Redis and exports hold a node's name where they hold a peer's. */
export const MAX_NODE_NAME_BYTES = MAX_PEER_NAME_BYTES;

/** An address as a socket reports it, however the user has spelt it. */
function canonical(host: string): string {
  if (!isIPv6(host) || host.includes("%")) return host;
  return unmapHost(new SocketAddress({ address: host, family: "ipv6" }).address);
}

/** The result may be too long. Cutting it could make one node of two. */
export function nodeName(template: NodeTemplate, peer: string, host: string): string {
  const values = { peer, address: canonical(host) };
  return template.map((part) => (typeof part === "string" ? values[part] : part.text)).join("");
}

/**
 * A peer that is dialled by a host's name keeps that name when it calls. Under a second name, its
 * counts would be summed twice.
 */
export function callerHost(remoteHost: string, dialledHost: string | undefined): string {
  return dialledHost === undefined || isIP(dialledHost) ? remoteHost : dialledHost;
}

/** The nodes that `--peer` tells of before they connect, under their names as nodes. */
export function expectedNodes(
  template: NodeTemplate,
  peers: readonly PeerSetting[],
): PeerSetting[] {
  return peers
    .filter(({ name, address }) => address ?? !(/[*?]/.test(name) || template.includes("address")))
    .map(({ name, address }) => ({ name: nodeName(template, name, address?.host ?? ""), address }));
}
