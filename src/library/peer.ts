/** A peer of one's own: it reads what the nodes report and writes entries, and merges nothing. */
import { formatAddress } from "../peers/address.js";
import { Network } from "../peers/network.js";
import { networkOptions } from "../config/network-options.js";
import type { PeerHost } from "../peers/roster.js";
import { unescapeText } from "../protocol/text.js";
import { encodeEntry } from "./entries.js";
import { readOptions } from "./options.js";
import { MAX_PENDING, PeerLink } from "./peer-link.js";
import type { Peer, PeerEntry, PeerOptions } from "./types.js";

/** Resolves once it listens. Nodes that it dials connect later, and again after any loss. */
export async function startPeer(options: PeerOptions): Promise<Peer> {
  const { onLog, onUpdate, onConnect, onDisconnect, ...flags } = options;
  const { settings, notify } = await readOptions(flags, onLog);
  if (options.bind === undefined && !settings.peer.some(({ address }) => address)) {
    throw new Error("a peer needs bind, or a peer with an address to dial");
  }
  const links = new Set<PeerLink>();
  const host: PeerHost = {
    connect(name, _address, output) {
      const link: PeerLink = new PeerLink(name, output, { onUpdate, onConnect, onDisconnect }, () =>
        links.delete(link),
      );
      links.add(link);
      return link;
    },
    work() {
      for (const link of links) link.flush();
      return Infinity;
    },
  };
  const network = new Network(networkOptions(settings), host, notify);
  const address = options.bind === undefined ? undefined : await network.start(settings.bind);
  network.wake();

  async function send(entry: PeerEntry): Promise<string[]> {
    const targets = [...links].flatMap((link) => {
      const table = link.isListed ? link.tableNamed(unescapeText(entry.table) ?? "") : undefined;
      if (table && link.isBusy)
        throw new Error(`${MAX_PENDING} entries are waiting for ${link.name}`);
      return table ? [{ link, encoded: encodeEntry(table, entry) }] : [];
    });
    const sending = targets.map(async ({ link, encoded }) =>
      (await link.send(encoded)) ? [link.name] : [],
    );
    network.wake();
    return (await Promise.all(sending)).flat();
  }

  return { address: address && formatAddress(address), send, stop: () => network.stop() };
}
