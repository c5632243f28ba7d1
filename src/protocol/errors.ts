/** Why a connection ends. The codes are stable, and docs/log-codes.md lists each. */

export const CLOSE_MESSAGES = {
  BAD_HELLO: "the caller does not speak the peers protocol",
  BAD_VERSION: "the caller speaks an unsupported version of the peers protocol",
  WRONG_NAME: "the caller asked for another name; --name must match its peer line",
  OWN_NAME: "the caller goes by this sidecar's own name",
  NOT_ADMITTED: "the caller is not listed with --peer",
  ADDRESS_NOT_ALLOWED: "the caller's address is in no --allow range",
  NODE_NAME_TOO_LONG: "the name that --node-name gives this caller is too long",
  TOO_MANY_CONNECTIONS: "the limit on connections is reached; see --max-connections",
  TOO_MANY_NODES: "the limit on nodes is reached",
  HANDSHAKE_TIMEOUT: "the handshake took too long",

  TLS_EXPECTED: "this sidecar uses TLS and the peer does not; add ssl to its peers section",
  TLS_UNEXPECTED: "the peer uses TLS and this sidecar does not; set --tls-cert and --tls-key",
  TLS_FAILED:
    "TLS failed; an alert means that the peer refused this sidecar's certificate or offer",
  CERTIFICATE_MISSING: "the peer showed no certificate; add crt to its server line",
  CERTIFICATE_REJECTED: "the peer's certificate does not pass the check against --tls-ca",
  CERTIFICATE_WRONG_NAME: "the peer's certificate does not bear its peer name",
  TRUST_CHANGED: "--tls-ca has changed, so the peer must connect again to be verified",

  NO_ANSWER: "the peer hung up without an answer; it may expect TLS, or not admit this sidecar",
  NO_TLS_ANSWER: "the peer hung up on a TLS call; it may not use TLS, or not admit this sidecar",
  BAD_STATUS: "the answer is not a status of the peers protocol",
  REFUSED_TRY_LATER: "the peer asked to be called later",
  REFUSED_PROTOCOL: "the peer did not understand the handshake",
  REFUSED_VERSION: "the peer does not speak this version of the protocol",
  REFUSED_WRONG_NAME: "the peer at this address goes by another name",
  REFUSED_UNKNOWN_CALLER: "the peer does not list this sidecar in its peers section",

  RESERVED_CLASS: "the peer sent a message of the reserved class",
  FRAME_TOO_LARGE: "the peer sent a message over the size limit",
  TRUNCATED_MESSAGE: "a message ends before its content does",
  BAD_VARINT: "an integer does not fit in 64 bits",
  BAD_DEFINITION: "a table definition is invalid",
  TOO_MANY_TABLES: "the peer defined too many tables",
  TOO_MANY_VALUES: "the peer's tables store too many fields and array elements",
  TOO_MANY_RESYNCS: "the peer asks for lessons too often",
  UNDEFINED_TABLE: "the peer used a table that it has not defined",
  BAD_DICTIONARY: "a server_key value is invalid",
  PEER_PROTOCOL_ERROR: "the peer reported a protocol error",
  PEER_SIZE_LIMIT: "the peer reported a message over its size limit",

  PEER_SILENT: "the peer has gone silent",
  OUTPUT_OVERFLOW: "the peer does not read what it is sent",
  SOCKET_ERROR: "the connection failed",
  PEER_CLOSED: "the peer closed the connection",
  REPLACED: "a newer connection replaced this one",
  RECONFIGURED: "a reload changed or removed the address that this peer is dialled at",
  STOPPING: "the connection was closed for a stop",
} as const;

export type CloseCode = keyof typeof CLOSE_MESSAGES;

/** Strings may be strangers' bytes, one character per byte. */
export type Details = Readonly<Record<string, string | number>>;

export interface CloseReason {
  readonly code: CloseCode;
  readonly details?: Details;
}

/** A peer's bad input. It ends that connection and nothing else. */
export class PeerError extends Error implements CloseReason {
  override name = "PeerError";

  constructor(
    readonly code: CloseCode,
    readonly details: Details = {},
  ) {
    super(CLOSE_MESSAGES[code]);
  }
}
