import { readFile, writeFile } from "node:fs/promises";
import { connect as connectPlain } from "node:net";
import { Duplex } from "node:stream";
import { connect, type TLSSocket } from "node:tls";
import { describe, expect } from "vitest";
import { loadTls, type TlsFiles } from "../../src/peers/tls.js";
import { hex } from "../protocol/wire.js";
import { Authority, sslWords, type Certificate } from "../support/certificates.js";
import {
  freePort,
  Haproxy,
  HOST,
  test,
  VERSIONS,
  type Scope,
  type Version,
} from "../support/index.js";
import { FakePeer, Rig } from "./rig.js";

async function mutual(scope: Scope) {
  const ca = await Authority.create(scope);
  const files = { ...(await ca.issue("stickd")), caFile: ca.caFile, verifyName: true };
  return { ca, files, tls: loadTls(files) };
}

async function call(scope: Scope, rig: Rig, name: string, own?: Certificate) {
  const pem = own && (await readFile(own.pemFile));
  const options = { port: rig.port, host: HOST, cert: pem, key: pem, rejectUnauthorized: false };
  return FakePeer.greet(scope, connect(options), `${name} 1`);
}

/** An HAProxy named lb1 that only dials stickd, or only answers it. */
async function startNode(
  scope: Scope,
  rig: Rig,
  direction: string,
  words: (node: Haproxy) => Promise<string> | string,
  version?: Version,
) {
  const node = await Haproxy.create(scope, "lb1", version);
  const ssl = await words(node);
  const isCaller = direction === "in";
  await node.start({
    localPeer: `bind ${HOST}:${node.ports.peer} ${isCaller ? "" : ssl}\n  server lb1`,
    peers: `server stickd ${HOST}:${isCaller ? `${rig.port} ${ssl}` : await freePort()}`,
    tables: "table t type ip size 1k expire 1m store gpc0",
  });
  const address = isCaller ? undefined : { host: HOST, port: node.ports.peer };
  rig.reconfigure({ peers: [{ name: "lb1", address }] });
  return node;
}

test.concurrent("bad files are named with their cause", async ({ scope }) => {
  const { ca, files } = await mutual(scope);
  const damaged = `${ca.caFile}.damaged`;
  const pem = await readFile(ca.caFile, "utf8");
  await writeFile(damaged, pem + pem.slice(0, 200));
  const cases: [Partial<TlsFiles>, RegExp][] = [
    [{ certFile: `${damaged}.not` }, /^cannot read .*--tls-cert\): no such file or directory$/],
    [{ certFile: files.keyFile }, /--tls-cert\) holds no PEM certificate$/],
    [{ keyFile: files.certFile }, /--tls-key\) holds no PEM private key$/],
    [{ keyFile: (await ca.issue("other")).keyFile }, /is not the key of/],
    [{ caFile: damaged }, /^certificate 2 in .*--tls-ca\) is damaged$/],
    [{ caFile: undefined }, /needs --tls-ca/],
  ];
  for (const [change, cause] of cases)
    expect(() => loadTls({ ...files, ...change })).toThrow(cause);
  const combined = { ...files, certFile: files.pemFile, keyFile: files.pemFile };
  expect(loadTls(combined).authorities).toHaveLength(1);
});

describe.concurrent("callers", () => {
  test("only a certificate that bears the exact name admits it", async ({ scope }) => {
    const { ca, tls } = await mutual(scope);
    const rig = await Rig.with(scope, { tls });
    const own = await ca.issue("lb1", { altNames: "DNS:lb2.site,DNS:*.any" });
    for (const name of ["lb1", "lb2.site", "LB1", "lb2", ".site", "lb3.any"]) {
      await call(scope, rig, name, own);
    }
    expect(rig.connected).toEqual(["lb1", "lb2.site"]);
    expect(rig.notices[2]).toMatchObject({
      code: "CERTIFICATE_WRONG_NAME",
      fields: { peer: "LB1", certificate: "lb1 lb2.site *.any" },
    });
    rig.reconfigure({ tls: { ...tls, verifyName: false } });
    expect((await call(scope, rig, "lb3", own)).received).toMatch(/^200\n/);
    rig.reconfigure({ tls });
    expect(rig.connected).toEqual(["lb1", "lb2.site"]);
  });

  test("a broken record right after the handshake ends that caller alone", async ({ scope }) => {
    const { ca, tls } = await mutual(scope);
    const rig = await Rig.with(scope, { tls });
    const plain = new FakePeer(scope, connectPlain(rig.port, HOST));
    const broken = Buffer.concat([hex("17 03 03 00 20"), Buffer.alloc(32)]);
    let writes = 0;
    const wire = new Duplex({
      read() {},
      write(chunk, _encoding, done) {
        plain.socket.write(++writes === 2 ? Buffer.concat([chunk, broken]) : chunk, done);
      },
    });
    plain.socket.on("data", (chunk) => wire.push(chunk));
    new FakePeer(scope, connect({ socket: wire, rejectUnauthorized: false }));
    await scope.waitFor(() => plain.isClosed);
    await call(scope, rig, "lb1", await ca.issue("lb1"));
    expect(rig.codes).toEqual(["CERTIFICATE_MISSING", "CONNECTED"]);
  });

  test("an alert is logged although a reset has arrived behind it", async ({ scope }) => {
    const rig = await Rig.with(scope, { tls: (await mutual(scope)).tls });
    const plain = new FakePeer(scope, connectPlain(rig.port, HOST));
    const wire = new Duplex({
      read() {},
      write: (chunk, _encoding, done) => void plain.socket.write(chunk, done),
    });
    new FakePeer(scope, connect({ socket: wire }));
    plain.socket.once("data", () => {
      plain.socket.write(hex("15 03 03 00 02 02 30"));
      plain.socket.resetAndDestroy();
    });
    expect((await rig.logged(scope, "TLS_FAILED")).fields.error).toMatch(/unknown ca/);
  });

  test("an expired certificate is refused", async ({ scope }) => {
    const { ca, tls } = await mutual(scope);
    const rig = await Rig.with(scope, { tls });
    const own = await ca.issue("lb1", { days: 0 });
    await scope.waitFor(async () => (await call(scope, rig, "lb1", own)).received, "");
    expect(rig.notices.at(-1)?.fields.error).toBe("CERT_HAS_EXPIRED");
  });

  test("a stalled handshake ends in either role; a health check is not logged", async ({
    scope,
  }) => {
    const { address } = await FakePeer.listen(scope);
    const rig = await Rig.with(scope, {
      tls: (await mutual(scope)).tls,
      peers: [{ name: "lb1", address }],
    });
    const check = new FakePeer(scope, connectPlain(rig.port, HOST).end());
    const stalled = new FakePeer(scope, connectPlain(rig.port, HOST));
    stalled.socket.write("\x16\x03\x01");
    await scope.waitFor(() => check.isClosed && stalled.isClosed && rig.codes.length === 2);
    expect(rig.codes).toEqual(["HANDSHAKE_TIMEOUT", "HANDSHAKE_TIMEOUT"]);
    expect(rig.network.status().refusals).toEqual({ HANDSHAKE_TIMEOUT: 1 });
  });

  test("a reload serves the new certificate, and closes only who lost trust", async ({ scope }) => {
    const { ca, files, tls } = await mutual(scope);
    const rig = await Rig.start(scope);
    await FakePeer.call(scope, rig.port, "plain 1");
    rig.reconfigure({ tls });
    await call(scope, rig, "lb1", await ca.issue("lb1"));
    rig.reconfigure({ tls: loadTls({ ...files, ...(await ca.issue("renewed")) }) });
    const { socket } = await call(scope, rig, "lb2", await ca.issue("lb2"));
    expect((socket as TLSSocket).getPeerCertificate().subject.CN).toBe("renewed");
    expect(rig.connected).toEqual(["lb1", "lb2"]);
    rig.reconfigure({ tls: (await mutual(scope)).tls });
    expect(rig.codes.filter((code) => code !== "CONNECTED")).toEqual([
      "TLS_EXPECTED",
      "TRUST_CHANGED",
      "TRUST_CHANGED",
    ]);
  });
});

describe.concurrent.for(["in", "out"])("real HAProxy, direction %s", (direction) => {
  const isIn = direction === "in";

  test.for(VERSIONS)("%s connects with mutual TLS", async (version, { scope }) => {
    const { ca, tls } = await mutual(scope);
    const rig = await Rig.with(scope, { tls });
    const own = await ca.issue("lb1");
    const node = await startNode(scope, rig, direction, (each) => sslWords(each, own, ca), version);
    await scope.waitFor(() => node.peerStatus("stickd"), "ESTA");
    await scope.waitFor(() => rig.network.status().peers[0].messagesIn > 0);
    expect(rig.network.status().peers).toMatchObject([{ direction, isTls: true, errors: {} }]);
  });

  test("without an authority, any certificate or none will do", async ({ scope }) => {
    const { files } = await mutual(scope);
    const rig = await Rig.with(scope, {
      tls: loadTls({ ...files, caFile: undefined, verifyName: false }),
    });
    await startNode(scope, rig, direction, (node) => sslWords(node, isIn ? undefined : files));
    expect((await rig.logged(scope, "CONNECTED")).fields.transport).toBe("tls");
  });

  type Words = (node: Haproxy, ca: Authority, other: Authority) => Promise<string> | string;
  const faults: [string, string, Words][] = [
    [
      "another authority",
      "CERTIFICATE_REJECTED",
      async (node, ca, other) => sslWords(node, await other.issue("lb1"), ca),
    ],
    [
      "another name",
      "CERTIFICATE_WRONG_NAME",
      async (node, ca) => sslWords(node, await ca.issue("lb2"), ca),
    ],
    [
      "no trust in ours",
      "TLS_FAILED",
      async (node, ca, other) => sslWords(node, await ca.issue("lb1"), other),
    ],
    ["no TLS", isIn ? "TLS_EXPECTED" : "NO_TLS_ANSWER", () => ""],
  ];
  if (isIn)
    faults.push([
      "no certificate",
      "CERTIFICATE_MISSING",
      (node, ca) => sslWords(node, undefined, ca),
    ]);

  test.for(faults)("a node with %s is logged as %s", async ([, code, words], { scope }) => {
    const { ca, tls } = await mutual(scope);
    const other = await Authority.create(scope, "other-ca");
    const rig = await Rig.with(scope, { tls });
    const node = await startNode(scope, rig, direction, (each) => words(each, ca, other));
    await rig.logged(scope, code);
    expect(rig.peers).toEqual([]);
    expect(await node.peerStatus("stickd")).not.toBe("ESTA");
  });

  test("a node with TLS is logged, and gets in once we have it too", async ({ scope }) => {
    const { ca, tls } = await mutual(scope);
    const rig = await Rig.start(scope);
    await startNode(scope, rig, direction, async (node) =>
      sslWords(node, await ca.issue("lb1"), ca),
    );
    await rig.logged(scope, isIn ? "TLS_UNEXPECTED" : "NO_ANSWER");
    rig.reconfigure({ tls });
    await rig.logged(scope, "CONNECTED");
  });
});
