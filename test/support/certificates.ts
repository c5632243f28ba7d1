// A certificate authority that lives in a scenario's temporary folder. Needs the openssl command.
import { execFile } from "node:child_process";
import { randomUUID } from "node:crypto";
import { copyFile, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Haproxy } from "./haproxy.js";
import type { Scope } from "./scope.js";

export interface Certificate {
  certFile: string;
  keyFile: string;
  /** Both in one file, for HAProxy's `crt`. */
  pemFile: string;
}

const NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"];

const openssl = (...args: string[]) => promisify(execFile)("openssl", args);

export class Authority {
  readonly caFile: string;
  readonly #keyFile: string;
  #serial = 0;

  private constructor(private readonly dir: string) {
    this.caFile = join(dir, "ca.crt");
    this.#keyFile = join(dir, "ca.key");
  }

  static async create(scope: Scope, name = "fleet-ca"): Promise<Authority> {
    const ca = new Authority(await scope.tempDir());
    const files = ["-keyout", ca.#keyFile, "-out", ca.caFile];
    await openssl("req", "-x509", ...NEW_KEY, "-subj", `/CN=${name}`, "-days", "1", ...files);
    return ca;
  }

  /** `altNames` is in OpenSSL's form, such as `DNS:lb1`. With `days` 0 it ends as it is made. */
  async issue(commonName: string, { altNames = "", days = 1 } = {}): Promise<Certificate> {
    const serial = String(++this.#serial);
    const [certFile, keyFile, pemFile, request] = ["crt", "key", "pem", "csr"].map((ending) =>
      join(this.dir, `${serial}.${ending}`),
    );
    await openssl(
      ...["req", "-new", ...NEW_KEY, "-subj", `/CN=${commonName}`],
      ...["-keyout", keyFile, "-out", request],
      ...(altNames ? ["-addext", `subjectAltName=${altNames}`] : []),
    );
    await openssl(
      ...["x509", "-req", "-in", request, "-copy_extensions", "copy", "-out", certFile],
      ...["-CA", this.caFile, "-CAkey", this.#keyFile, "-set_serial", serial, "-days", `${days}`],
    );
    await writeFile(pemFile, [await readFile(certFile), await readFile(keyFile)]);
    return { certFile, keyFile, pemFile };
  }
}

/** Copies the files to where the node sees them, and gives its TLS words for `bind` or `server`. */
export async function sslWords(node: Haproxy, own?: Certificate, ca?: Authority): Promise<string> {
  const place = async (source: string) => {
    const path = join(node.dir, `${randomUUID()}.pem`);
    await copyFile(source, path);
    return path;
  };
  const crt = own ? ` crt ${await place(own.pemFile)}` : "";
  return `ssl${crt} verify ${ca ? `required ca-file ${await place(ca.caFile)}` : "none"}`;
}
