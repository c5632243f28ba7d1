// A fleet on mutual TLS, with the haproxy.cfg lines of docs/security.md.
import { expect } from "vitest";
import { Authority, sslWords } from "../support/certificates.js";
import { createFleet, HOST, test, VERSIONS, type Scope } from "../support/index.js";

const COUNTING = {
  tables: `
    table hits.local type ip size 1k expire 10m store http_req_cnt
    table hits.clust type ip size 3k expire 10m store http_req_cnt`,
  rules: "http-request track-sc0 src table fleet/hits.local",
};

async function createTlsFleet(scope: Scope) {
  const ca = await Authority.create(scope);
  const { certFile, keyFile } = await ca.issue("stickd");
  const args = ["--tls-cert", certFile, "--tls-key", keyFile, "--tls-ca", ca.caFile];
  const stickd = { args: [...args, "--tls-verify-name"] };
  return { ca, fleet: await createFleet(scope, { ...COUNTING, nodes: VERSIONS, stickd }) };
}

test.concurrent("sums flow over mutual TLS, and a reload keeps them", async ({ scope }) => {
  const { ca, fleet } = await createTlsFleet(scope);
  await fleet.each(async (node) => {
    const ssl = await sslWords(node, await ca.issue(node.name), ca);
    node.config.localPeer = `bind ${HOST}:${node.ports.peer} ${ssl}
      default-server ${ssl}
      server ${node.name}`;
    node.config.peers = `server stickd ${HOST}:${fleet.stickd.ports.peer} verifyhost stickd`;
  });
  const counts = (table: string) => () => fleet.values(table, HOST, "http_req_cnt");
  await fleet.start();
  await fleet.each((node) => node.send(2));
  await scope.waitFor(counts("fleet/hits.clust"), fleet.all(2 * VERSIONS.length));
  expect(fleet.stickd.logs.filter(({ level }) => level !== "info")).toEqual([]);

  // With stickd down, only the old process can have taught the new one.
  await fleet.inSync();
  await fleet.stickd.stop();
  await fleet.each((node) => node.reload());
  await scope.waitFor(counts("fleet/hits.local"), fleet.all(2));
});

test.concurrent("nodes without TLS are logged, and keep calling", async ({ scope }) => {
  const { fleet } = await createTlsFleet(scope);
  await fleet.stickd.start();
  await fleet.each((node) => node.start());
  await scope.waitFor(() => fleet.stickd.logs.some(({ code }) => code === "TLS_EXPECTED"));
  await fleet.stickd.restart([]);
  await fleet.connected();
});
