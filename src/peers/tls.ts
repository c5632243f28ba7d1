/** Reads certificates and keys, and finds what is wrong with them before any peer does. */
import { constants, createPrivateKey, X509Certificate, type KeyObject } from "node:crypto";
import { readFileSync } from "node:fs";
import { createSecureContext, type SecureContext, type SecureContextOptions } from "node:tls";
import { startupError, StartupError } from "../startup.js";

export interface TlsFiles {
  readonly certFile: string;
  readonly keyFile: string;
  /** With it, every peer must show a certificate that one of its authorities signed. */
  readonly caFile?: string;
  /** Whether a peer's certificate must bear its peer name. */
  readonly verifyName: boolean;
}

export interface TlsContext {
  /** Holds the private key: not for logs. */
  readonly options: SecureContextOptions;
  readonly secureContext: SecureContext;
  /** The fingerprints of the trusted authorities. With none, peers are not verified. */
  readonly authorities: readonly string[];
  readonly verifyName: boolean;
}

const PEM_CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]*(?:-----END CERTIFICATE-----)?/g;

function read(path: string, flag: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch (error) {
    throw startupError(`cannot read ${path} (${flag})`, error);
  }
}

/** Node would pass over a damaged authority in silence, and then refuse its peers. */
export function readCertificates(path: string, flag: string): X509Certificate[] {
  const blocks = read(path, flag).match(PEM_CERTIFICATE);
  if (!blocks) throw new StartupError(`${path} (${flag}) holds no PEM certificate`);
  return blocks.map((block, index) => {
    try {
      return new X509Certificate(block);
    } catch (cause) {
      throw new StartupError(`certificate ${index + 1} in ${path} (${flag}) is damaged`, { cause });
    }
  });
}

function readKey(path: string, flag: string): KeyObject {
  const text = read(path, flag);
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text)) {
    throw new StartupError(`${path} (${flag}) needs a passphrase; give a key without one`);
  }
  try {
    return createPrivateKey(text);
  } catch (cause) {
    throw new StartupError(`${path} (${flag}) holds no PEM private key`, { cause });
  }
}

/** In PEM. The flags are the settings that named the files. */
export function readKeyPair(
  certFile: string,
  certFlag: string,
  keyFile: string,
  keyFlag: string,
): Pick<SecureContextOptions, "cert" | "key"> {
  const chain = readCertificates(certFile, certFlag);
  const key = readKey(keyFile, keyFlag);
  if (!chain[0].checkPrivateKey(key)) {
    throw new StartupError(`${keyFile} (${keyFlag}) is not the key of ${certFile} (${certFlag})`);
  }
  return { cert: chain.join(""), key: key.export({ type: "pkcs8", format: "pem" }) };
}

/** Throws a `StartupError` whose message is one line. */
export function loadTls({ certFile, keyFile, caFile, verifyName }: TlsFiles): TlsContext {
  if (verifyName && caFile === undefined) {
    throw new StartupError("--tls-verify-name needs --tls-ca: anyone can sign a name for itself");
  }
  const pair = readKeyPair(certFile, "--tls-cert", keyFile, "--tls-key");
  const authorities = caFile === undefined ? [] : readCertificates(caFile, "--tls-ca");
  const options: SecureContextOptions = {
    ...pair,
    // Given even when empty, or Node would trust its public authorities.
    ca: authorities.map(String),
    minVersion: "TLSv1.2",
    // A resumed session skips the certificate, and peers connect too seldom to gain from one.
    secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
  };
  try {
    return {
      options,
      secureContext: createSecureContext(options),
      authorities: authorities.map(({ fingerprint256 }) => fingerprint256),
      verifyName,
    };
  } catch (error) {
    throw startupError(`cannot use ${certFile} (--tls-cert)`, error);
  }
}
