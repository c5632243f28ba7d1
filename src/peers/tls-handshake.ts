/**
 * Turns a TCP socket into a verified TLS one, in either role. The deadline is the session's, which
 * runs from the accept or the dial and so covers both handshakes.
 */
import { isIP, type Socket } from "node:net";
import { connect, createServer, type PeerCertificate, type TLSSocket } from "node:tls";
import type { CloseReason } from "../protocol/errors.js";
import { toWireText } from "../protocol/text.js";
import { checkCertificateName, type Identity } from "./admission.js";
import type { TlsContext } from "./tls.js";

export type Outcome = { readonly socket: TLSSocket; readonly identity: Identity } | CloseReason;
type Done = (outcome: Outcome) => void;
/** Need not call `done` for a socket that closes. */
export type TlsHandshake = (socket: Socket, done: Done) => void;

/** What OpenSSL says, by its version, of bytes that are not TLS at all. */
const NOT_TLS = /^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|HTTPS?_(PROXY_)?REQUEST)$/;

/** Whether a plain connection opens with a TLS handshake or alert record. */
export function looksLikeTls(first: Buffer): boolean {
  return first[0] === 0x16 || first[0] === 0x15;
}

export function reasonForError(error: NodeJS.ErrnoException): CloseReason {
  const { code = error.message, reason = code } = error as typeof error & { reason?: string };
  // HAProxy resets a connection as a matter of course, on a reload for one.
  if (code === "ECONNRESET" || code === "EPIPE") return { code: "PEER_CLOSED" };
  if (NOT_TLS.test(code)) return { code: "TLS_EXPECTED" };
  if (code.startsWith("ERR_SSL_")) return { code: "TLS_FAILED", details: { error: reason } };
  return { code: "SOCKET_ERROR", details: { error: code } };
}

/** Node quotes an alternative name that holds a comma, so one name cannot pass for two. */
function namesOf({ subject, subjectaltname = "" }: Partial<PeerCertificate>): string[] {
  const alternatives = subjectaltname.split(", ").filter((name) => name.startsWith("DNS:"));
  const names = [subject?.CN ?? [], alternatives.map((name) => name.slice("DNS:".length))].flat();
  return [...new Set(names)].map(toWireText);
}

/** Node is told not to refuse peers itself, because it would not say why. */
function verify(socket: TLSSocket, { authorities }: TlsContext): Outcome {
  if (authorities.length === 0) return { socket, identity: { authorities, names: [] } };
  const certificate: Partial<PeerCertificate> = socket.getPeerCertificate();
  if (!certificate.raw) return { code: "CERTIFICATE_MISSING" };
  const names = namesOf(certificate);
  if (socket.authorized) return { socket, identity: { authorities, names } };
  const details = { error: String(socket.authorizationError), certificate: names.join(" ") };
  return { code: "CERTIFICATE_REJECTED", details };
}

/**
 * Node has no public way from a TLS socket to the one under it. Addresses will not do: HAProxy
 * follows an alert with a reset, after which the socket has none.
 */
function plainOf(socket: TLSSocket): Socket {
  return (socket as TLSSocket & { _parent: Socket })._parent;
}

/** Only a `tls.Server` verifies callers. This one never listens: it is handed admitted sockets. */
export function answerTls(tls: TlsContext): TlsHandshake {
  const waiting = new WeakMap<Socket, Done>();
  const requestCert = tls.authorities.length > 0;
  const server = createServer({ ...tls.options, requestCert, rejectUnauthorized: false });
  server.on("secureConnection", (socket) => {
    const done = waiting.get(plainOf(socket));
    socket.allowHalfOpen = true;
    if (done) done(verify(socket, tls));
    else socket.destroy();
  });
  server.on("tlsClientError", (error, socket) => {
    waiting.get(plainOf(socket))?.(reasonForError(error));
  });
  return (socket, done) => {
    waiting.set(socket, done);
    socket.once("close", () => waiting.delete(socket));
    // A caller that hangs up in the handshake has nothing to wait for.
    socket.allowHalfOpen = false;
    server.emit("connection", socket);
  };
}

/** A peer is known by its peer name, so the host that we dial is not looked for in its certificate. */
export function callTls(tls: TlsContext, host: string, called: string): TlsHandshake {
  return (plain, done) => {
    plain.once("connect", () => {
      const socket = connect({
        socket: plain,
        secureContext: tls.secureContext,
        servername: isIP(host) ? undefined : host,
        rejectUnauthorized: false,
        checkServerIdentity: () => undefined,
      });
      socket.on("error", (error: Error) => done(reasonForError(error)));
      socket.once("secureConnect", () => {
        const outcome = verify(socket, tls);
        if ("code" in outcome) done(outcome);
        else done(checkCertificateName(called, outcome.identity, tls) ?? outcome);
      });
    });
  };
}
