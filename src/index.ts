/** The public API. Every export is a promise to keep it working, so there are few. */
export { startPeer } from "./library/peer.js";
export { startSidecar } from "./library/sidecar.js";
export type {
  LogEntry,
  Peer,
  PeerEntry,
  PeerOptions,
  PeerUpdate,
  Sidecar,
  SidecarOptions,
} from "./library/types.js";
