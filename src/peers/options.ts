/** What the network is told at the start, and again at each reload. */
import type { Address } from "./address.js";
import type { NodeTemplate } from "./node-name.js";
import type { Range } from "./ranges.js";
import type { TlsContext } from "./tls.js";

export interface PeerSetting {
  /** Without an address it may be a pattern, with `*` and `?`. */
  readonly name: string;
  readonly address?: Address;
}

export interface NetworkOptions {
  /** Our own peer name. */
  readonly name: string;
  /** With none, any name may call. */
  readonly peers: readonly PeerSetting[];
  /** It must stay the same at a reload. */
  readonly nodeName: NodeTemplate;
  /** With none, any address may call. */
  readonly allow: readonly Range[];
  readonly tls?: TlsContext;
  /** Counts callers only: the peers that we dial are bounded by `peers`. */
  readonly maxConnections: number;
  /** How long an update may wait for its batch. */
  readonly maxDelayMs: number;
}
