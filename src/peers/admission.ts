/** Decides who may be a peer: the same rules for a new connection and, at a reload, for an old one. */
import type { CloseReason } from "../protocol/errors.js";
import type { NetworkOptions } from "./options.js";
import { isInRanges } from "./ranges.js";
import type { TlsContext } from "./tls.js";

/** What a TLS handshake has proved. Both lists are empty for a peer that was not verified. */
export interface Identity {
  /** Those that were trusted at the time; one of them signed the certificate. */
  readonly authorities: readonly string[];
  readonly names: readonly string[];
}

/** `*` is any run of bytes and `?` any one. Unlike a RegExp, a chosen name cannot make it slow. */
export function matchesPattern(pattern: string, name: string): boolean {
  let patternAt = 0;
  let afterStar = -1;
  let retryAt = 0;
  for (let nameAt = 0; nameAt < name.length;) {
    const wanted = pattern.charAt(patternAt);
    if (wanted === "*") {
      afterStar = ++patternAt;
      retryAt = nameAt;
    } else if (wanted === "?" || wanted === name[nameAt]) {
      patternAt++;
      nameAt++;
    } else if (afterStar >= 0) {
      patternAt = afterStar;
      nameAt = ++retryAt;
    } else {
      return false;
    }
  }
  return /^\**$/.test(pattern.slice(patternAt));
}

export function checkAddress(host: string, { allow }: NetworkOptions): CloseReason | undefined {
  return allow.length === 0 || isInRanges(host, allow)
    ? undefined
    : { code: "ADDRESS_NOT_ALLOWED" };
}

export function checkCaller(caller: string, options: NetworkOptions): CloseReason | undefined {
  if (caller === options.name) return { code: "OWN_NAME" };
  const { peers } = options;
  const isListed = peers.length === 0 || peers.some(({ name }) => matchesPattern(name, caller));
  return isListed ? undefined : { code: "NOT_ADMITTED" };
}

/** Exact, with no wildcards or folding of case: each further name would count as a further node. */
export function checkCertificateName(
  name: string,
  { names }: Identity,
  { verifyName }: TlsContext,
): CloseReason | undefined {
  if (!verifyName || names.includes(name)) return undefined;
  return { code: "CERTIFICATE_WRONG_NAME", details: { certificate: names.join(" ") } };
}

/** `identity` is undefined for a plain connection. The settings may be newer than it is. */
export function checkIdentity(
  name: string,
  identity: Identity | undefined,
  { tls }: NetworkOptions,
): CloseReason | undefined {
  if (!tls) return undefined;
  if (!identity) return { code: "TLS_EXPECTED" };
  if (tls.authorities.length === 0) return undefined;
  const { authorities } = identity;
  const isTrusted =
    authorities.length > 0 && authorities.every((each) => tls.authorities.includes(each));
  return isTrusted ? checkCertificateName(name, identity, tls) : { code: "TRUST_CHANGED" };
}
