import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import * as library from "../../src/index.js";
import { createFleet, test, VERSIONS, type Scope } from "../support/index.js";
import { freePort, HOST } from "../support/ports.js";

function runExample(scope: Scope, name: string, args: string[]) {
  const path = fileURLToPath(new URL(`../../deploy/examples/${name}`, import.meta.url));
  const child = spawn(process.execPath, [path, ...args]);
  scope.defer(() => child.kill("SIGKILL"));
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  scope.addLog(name, () => output);
  return { child, says: (text: string) => output.includes(text) };
}

test("the library exports two functions and nothing else", () => {
  expect(Object.keys(library).sort()).toEqual(["startPeer", "startSidecar"]);
});

test.concurrent("the embedding example sums real nodes, and ends by itself", async ({ scope }) => {
  const fleet = await createFleet(scope, {
    nodes: VERSIONS,
    tables: ["local", "clust"]
      .map((end) => `table hits.${end} type ip size 1k expire 1m store http_req_cnt`)
      .join("\n"),
    rules: "http-request track-sc0 src table fleet/hits.local",
  });
  const { child, says } = runExample(scope, "embed.js", [
    fleet.stickd.dataDir,
    `${HOST}:${fleet.stickd.ports.peer}`,
  ]);
  await fleet.each((node) => node.start());
  await fleet.each((node) => node.send(4));
  const sum = 4 * VERSIONS.length;
  await scope.waitFor(() => fleet.values("fleet/hits.clust", HOST, "http_req_cnt"), fleet.all(sum));
  child.stdin.end(`${HOST}\n192.0.2.1\n`);
  expect(await once(child, "close")).toEqual([0, null]);
  expect([says(`${HOST} has made ${sum} requests`), says("192.0.2.1 has made 0")]).toEqual([
    true,
    true,
  ]);
});

test.concurrent("the peer example bans a scanner on every real node", async ({ scope }) => {
  const fleet = await createFleet(scope, {
    nodes: VERSIONS,
    stickd: [],
    peers: `peer banner ${HOST}:${await freePort()}`,
    tables: `
      table errors type ip size 1k expire 1m store http_err_cnt
      table bans type ip size 1k expire 1h store gpt0`,
    rules: `
      http-request deny deny_status 403 if { src,table_gpt0(fleet/bans) gt 0 }
      http-request track-sc0 src table fleet/errors
      http-request deny deny_status 404 if { path /missing }`,
  });
  await fleet.each((node) => node.start());
  const { says } = runExample(
    scope,
    "ban-scanners.js",
    fleet.nodes.map(({ name, ports }) => `${name}=${HOST}:${ports.peer}`),
  );
  await scope.waitFor(() => fleet.nodes.every(({ name }) => says(`watching ${name}`)));
  expect(await fleet.nodes[0].send(10, { path: "/missing" })).toEqual({ 404: 10 });
  await scope.waitFor(() => says(`${HOST} is banned`));
  expect(await fleet.each((node) => node.send(1))).toEqual(fleet.all({ 403: 1 }));
});

test.concurrent("a listening peer writes and reads every kind of value", async ({ scope }) => {
  const updates: library.PeerUpdate[] = [];
  const connected = new Set<string>();
  const peer = await library.startPeer({
    name: "own",
    bind: `${HOST}:${await freePort()}`,
    onUpdate: (update) => updates.push(update),
    onConnect: (name) => connected.add(name),
    onDisconnect: (name) => connected.delete(name),
  });
  scope.defer(() => peer.stop());
  const {
    nodes: [node],
  } = await createFleet(scope, {
    nodes: ["3.2"],
    stickd: [],
    peers: `peer own ${peer.address}`,
    tables:
      "table t type string size 1k expire 1m store server_id,gpt0,http_req_rate(1h),bytes_in_cnt,server_key,gpc(3)",
  });
  await node.start();
  await scope.waitFor(() => [...connected], ["lb1"]);
  const data = {
    server_id: -2,
    http_req_rate: 9,
    bytes_in_cnt: 2n ** 63n + 1n,
    server_key: "web1",
    gpc: [1, 2, 3],
  };
  expect(await peer.send({ table: "fleet/t", key: "k", data, ttlMs: 5000 })).toEqual(["lb1"]);
  await node.set("fleet/t", "k", { gpt0: 7 });
  await scope.waitFor(
    () => updates,
    [{ peer: "lb1", table: "/t", key: "k", data: { ...data, gpt0: 7 } }],
  );

  const send = (own: library.PeerEntry["data"]) => peer.send({ table: "t", key: "k", data: own });
  await expect(send({ gpc0: 1 })).rejects.toThrow("/t does not store gpc0");
  await expect(send({ gpt0: -1 })).rejects.toThrow(
    "gpt0 takes a whole number from 0 to 4294967295",
  );
  await expect(send({ gpc: [1, 2, 3, 4] })).rejects.toThrow("gpc takes a list of 1 to 3 numbers");
  await node.kill();
  await scope.waitFor(() => connected.size, 0);
  expect(await send({ gpt0: 1 })).toEqual([]);
});

test.concurrent(
  "an embedded sidecar sets and clears a key, and refuses bad options",
  async ({ scope }) => {
    const fleet = await createFleet(scope, {
      nodes: 1,
      tables: "table bans type ip size 1k expire 1h store gpt0",
    });
    const { dataDir, ports } = fleet.stickd;
    await expect(library.startSidecar({ dataDir, bind: "nowhere" })).rejects.toThrow("bind");
    await expect(library.startPeer({})).rejects.toThrow("a peer needs bind");
    const sidecar = await library.startSidecar({
      dataDir,
      bind: `${HOST}:${ports.peer}`,
      http: `${HOST}:0`,
    });
    scope.defer(() => sidecar.stop());
    await fleet.nodes[0].start();
    await scope.waitFor(() => sidecar.set("bans", "192.0.2.7", { gpt0: 3 }), []);
    expect(await fleet.values("fleet/bans", "192.0.2.7", "gpt0")).toEqual([3]);
    expect(sidecar.get("bans", "192.0.2.7")).toEqual({ gpt0: 3 });
    expect(await sidecar.clear("bans", "192.0.2.7")).toEqual([]);
    expect(sidecar.get("bans", "192.0.2.7")).toBeUndefined();
  },
);
